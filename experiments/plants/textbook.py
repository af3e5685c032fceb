"""Optimal control problems from the textbooks, for the nonlinear solver and for IPOPT.

Each plant is a function `f(M, t, x, u)` of lists of scalars, where M is `torch` or `casadi`, so
that both solvers get the same equations. Gravity is 9.81, and what is not given is 0.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf, pi
from typing import Any

import numpy as np
import torch

import torchslice as ts
from torchslice.constraints import Bounds, InputBounds

G = 9.81


@dataclass(frozen=True)
class Trip:
    """One boundary-value problem. `trim` and `input_sizes` are hints that only IPOPT gets.

    Attributes:
        goal: None leaves a state free.
        inputs, states: The lower and the upper bounds, if there are any.
        scatter: The deviation of the starts and of the goals of a crowd.
        goal_scatter: That of the goals, where `scatter` would put some out of reach.
    """

    f: Callable[..., list]
    horizon: float
    start: Sequence[float]
    goal: Sequence[float | None]
    input_sizes: Sequence[float]
    scatter: Sequence[float]
    trim: Any = 0.0
    inputs: Any = None
    states: Any = None
    reads_time: bool = False
    goal_scatter: Sequence[float] | None = None

    @property
    def given(self) -> list[int]:
        return [state for state, value in enumerate(self.goal) if value is not None]

    @property
    def trim_energy(self) -> float:
        """What it costs to hold the plant still, as in hovering."""
        return self.horizon * float(np.sum(np.square(self.trim * np.ones(len(self.input_sizes)))))

    def crowd(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Starts, and a goal for each in the given states. The first pair is the trip's own."""
        n = len(self.start)
        noise = np.random.default_rng(0).standard_normal((count, 2, n)).clip(-2, 2)
        noise[0] = 0
        scatters = [padded(each, n) for each in (self.scatter, self.goal_scatter or self.scatter)]
        ends = [self.start, [each or 0 for each in self.goal]] + noise * scatters
        ends = ends.clip(*self.states) if self.states else ends
        return ends[:, 0], ends[:, 1, self.given]

    def steer(self, count: int = 1) -> ts.Trajectory:
        """Plan a crowd of this size."""

        def f(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
            return torch.stack(self.f(torch, t, x.unbind(-1), u.unbind(-1)), -1)

        system = ts.NonlinearSystem(f, len(self.start), len(self.input_sizes), self.horizon)
        starts, goals = self.crowd(count)
        limits: list[Any] = [InputBounds(*self.inputs)] if self.inputs else []
        limits += [Bounds(*self.states)] if self.states else []
        target = ts.Marginal(ts.Paired(goals), self.given)
        return ts.steer(starts, target, system, constraints=limits, times=1)

    def in_units(self, states: Any = 1.0, inputs: Any = 1.0, clock: float = 1.0) -> Trip:
        """The trip with each state, each input and the time multiplied by these factors."""
        states, inputs = states * np.ones(len(self.start)), inputs * np.ones(len(self.input_sizes))

        def f(M: Any, t: Any, x: list, u: list) -> list:
            x = [each / factor for each, factor in zip(x, states.tolist(), strict=True)]
            u = [each / factor for each, factor in zip(u, inputs.tolist(), strict=True)]
            slopes = self.f(M, t / clock if self.reads_time else t, x, u)
            return [each * k for each, k in zip(slopes, (states / clock).tolist(), strict=True)]

        return replace(
            self,
            f=f,
            horizon=self.horizon * clock,
            start=states * self.start,
            goal=[each and each * factor for each, factor in zip(self.goal, states, strict=True)],
            input_sizes=inputs * self.input_sizes,
            scatter=states * padded(self.scatter, len(states)),
            goal_scatter=self.goal_scatter
            and list(states * padded(self.goal_scatter, len(states))),
            trim=inputs * self.trim,
            inputs=self.inputs and [inputs * side for side in self.inputs],
            states=self.states and [states * side for side in self.states],
        )


def padded(values: Sequence[float], count: int) -> list[float]:
    return [*values, *[0.0] * (count - len(values))]


def within(*limits: float) -> tuple[list[float], list[float]]:
    return [-each for each in limits], list(limits)


def drag(M, t, x, u):
    speed = M.sqrt(x[2] ** 2 + x[3] ** 2 + (0 if M is torch else 1e-12))
    return [x[2], x[3], u[0] - 0.1 * speed * x[2], u[1] - 0.1 * speed * x[3]]


def car(M, t, x, u):
    return [u[0] * M.cos(x[2]), u[0] * M.sin(x[2]), u[0] * M.tan(u[1]) / 2.7]


def trailer(M, t, x, u):
    return [*car(M, t, x, u), u[0] * M.sin(x[2] - x[3]) / 4]


def dubins_aircraft(M, t, x, u):
    """At 15 m/s. The inputs are the bank and the angle of climb."""
    level = 15 * M.cos(u[1])
    return [level * M.cos(x[3]), level * M.sin(x[3]), 15 * M.sin(u[1]), G / 15 * M.tan(u[0])]


def cart_pole(M, t, x, u):
    sin, cos = M.sin(x[1]), M.cos(x[1])
    cart = (u[0] + 0.3 * sin * (0.5 * x[3] ** 2 + G * cos)) / (1 + 0.3 * sin**2)
    return [x[2], x[3], cart, -(cart * cos + G * sin) / 0.5]


def two_links(M, x, shoulder, elbow):
    """Uniform rods of 1 kg and 1 m. The first angle is from hanging, and the second is relative."""
    coupling, swing = M.cos(x[1]) / 2, M.sin(x[1]) / 2
    a, b, c = 5 / 3 + 2 * coupling, 1 / 3 + coupling, 1 / 3
    weight = G / 2 * M.sin(x[0] + x[1])
    first = shoulder + swing * x[3] * (2 * x[2] + x[3]) - 1.5 * G * M.sin(x[0]) - weight
    second = elbow - swing * x[2] ** 2 - weight
    det = a * c - b**2
    return [x[2], x[3], (c * first - b * second) / det, (a * second - b * first) / det]


def planar_quadrotor(M, t, x, u):
    lift = (u[0] + u[1]) / 0.486
    spin = 0.25 * (u[0] - u[1]) / 0.00383
    return [x[3], x[4], x[5], -lift * M.sin(x[2]), lift * M.cos(x[2]) - G, spin]


def euler_rates(M, roll, pitch, p, q, r):
    turn = q * M.sin(roll) + r * M.cos(roll)
    return [p + turn * M.tan(pitch), q * M.cos(roll) - r * M.sin(roll), turn / M.cos(pitch)]


def rigid_body(inertia, rates, torques):
    (a, b, c), (p, q, r) = inertia, rates
    gyroscopic = (b - c) * q * r, (c - a) * p * r, (a - b) * p * q
    return [(one + other) / i for one, other, i in zip(torques, gyroscopic, inertia, strict=True)]


def quadrotor(mass, inertia, M, t, x, u):
    """Position, roll, pitch and yaw, velocity, and body rates; thrust and three torques."""
    (sr, sp, sy), (cr, cp, cy) = ([wave(each) for each in x[3:6]] for wave in (M.sin, M.cos))
    lift = u[0] / mass
    pushes = [lift * (cr * sp * cy + sr * sy), lift * (cr * sp * sy - sr * cy), lift * cr * cp - G]
    turning = rigid_body(inertia, x[9:], u[1:])
    return [*x[6:9], *euler_rates(M, x[3], x[4], *x[9:]), *pushes, *turning]


def rotor_speeds(M, t, x, u):
    a, b, c, d = (3e-6 * each**2 for each in u)
    wrench = [a + b + c + d, 0.225 * (d - b), 0.225 * (c - a), 0.038 * (a - b + c - d)]
    return quadrotor(0.468, (4.9e-3, 4.9e-3, 8.8e-3), M, t, x, wrench)


def boat(M, t, x, u):
    """Surge, sway and yaw with linear damping, and no thruster in sway."""
    sin, cos, (surge, sway, yaw) = M.sin(x[2]), M.cos(x[2]), x[3:]
    return [
        *(surge * cos - sway * sin, surge * sin + sway * cos, yaw),
        (u[0] + 34 * sway * yaw - 12 * surge) / 26,
        (-26 * surge * yaw - 17 * sway) / 34,
        (u[1] - 8 * surge * sway - 0.5 * yaw) / 2.8,
    ]


def orbit(M, t, x, u):
    """The radius, and the radial and tangential speeds, in canonical units."""
    return [x[1], x[2] ** 2 / x[0] - 1 / x[0] ** 2 + u[0], u[1] - x[1] * x[2] / x[0]]


def attitude(M, t, x, u):
    return [*euler_rates(M, x[0], x[1], *x[3:]), *rigid_body((86, 85, 114), x[3:], u)]


def unicycle(M, t, x, u):
    return [u[0] * M.cos(x[2]), u[0] * M.sin(x[2]), u[1]]


def pendulum(M, t, x, u):
    return [x[1], u[0] - G * M.sin(x[0])]


def _flight(f: Callable, sizes: list[float], trim: Any) -> Trip:
    return Trip(f, 4, [0] * 12, padded([3, 2, 1], 12), sizes, [0.5] * 3, trim)


_HOVER = 0.486 * G / 2  # of each rotor of the planar quadrotor
_CAR = {"input_sizes": [1, 0.3], "scatter": [0.5, 0.3, 0.1], "inputs": within(2, 0.6)}
# The problems on which the solver was developed.
DEVELOPED = {
    "drag": Trip(drag, 5, [0] * 4, [5, 3, 0, 0], [1, 1], [1, 1]),
    "parking": Trip(car, 20, [0] * 3, [0, 2.5, 0], **_CAR),
    "U-turn": Trip(car, 20, [0] * 3, [0, 4, pi], **_CAR),
    "quadrotor": _flight(partial(quadrotor, 1, (0.01, 0.01, 0.02)), [3, *[0.02] * 3], [G, 0, 0, 0]),
    "small quadrotor": _flight(
        partial(quadrotor, 0.03, (1.4e-5, 1.4e-5, 2.2e-5)), [0.1, *[3e-5] * 3], [0.03 * G, 0, 0, 0]
    ),
    "planar quadrotor": Trip(
        planar_quadrotor, 3, [0] * 6, padded([4, 2], 6), [0.3, 0.3], [0.5, 0.5], _HOVER, (0, 5)
    ),
    "weak cart-pole": Trip(
        cart_pole, 5, [0] * 4, [0, pi, 0, 0], [3], [0.1, 0.1], 0,
        within(5), within(1, inf, inf, inf)
    ),
    "rotor speeds": _flight(rotor_speeds, [30] * 4, (0.468 * G / 4 / 3e-6) ** 0.5),
    "trailer": Trip(trailer, 30, [0] * 4, [0, 3, 0, 0], **_CAR),
    "Dubins aircraft": Trip(
        dubins_aircraft, 30, [0] * 4, [100, 200, 40, pi], [0.3, 0.1], [10, 10, 5, 0.1], 0,
        within(0.7, 0.25),
    ),
    "acrobot": Trip(
        lambda M, t, x, u: two_links(M, x, 0, u[0]), 4, [0] * 4, [pi, 0, 0, 0], [3], [0.05, 0.05]
    ),
    "two-link arm": Trip(
        lambda M, t, x, u: two_links(M, x, *u), 2, [0] * 4, [2, 0.5, 0, 0], [5, 3], [0.1, 0.1], 0,
        within(14, 6), within(inf, 2, 5, 5),
    ),
    "boat": Trip(boat, 30, [0] * 6, padded([4, 4], 6), [5, 0.5], [0.5, 0.5, 0.1]),
    "orbit raising": Trip(
        orbit, 10, [1, 0, 1], [1.5, 0, 1.5**-0.5], [0.03] * 2, [0.02, 0.01, 0.01]
    ),
    "attitude slew": Trip(
        attitude, 40, [0] * 6, padded([1, 0.5, 2], 6), [0.5] * 3, [0.1] * 3, 0, within(*[0.7] * 3)
    ),
    "unicycle": Trip(unicycle, 5, [0] * 3, [0, 2, 0], [1, 1], [0.5, 0.5, 0.5]),
    # Over 0.31 past the top, the torque cannot stop it or turn it back.
    "pendulum": Trip(
        pendulum, 6, [0, 0], [pi, 0], [2], [0.2, 0.2], 0, within(3), goal_scatter=[0.1, 0.1]
    ),
}  # fmt: skip


def driven_car(M, t, x, u):
    """The speed and the steering angle are states, and the inputs are their rates."""
    return [*car(M, t, x, x[3:]), *u]


def two_trailers(M, t, x, u):
    return [*trailer(M, t, x, u), u[0] * M.cos(x[2] - x[3]) * M.sin(x[3] - x[4]) / 4]


def dubins_car(M, t, x, u):
    return [M.cos(x[2]), M.sin(x[2]), u[0]]


def rocket(M, t, x, u):
    """A planar lander of 1,000 kg on the Moon, with a main engine and a torque."""
    lift = u[0] / 1000
    return [*x[3:], -lift * M.sin(x[2]), lift * M.cos(x[2]) - 1.62, u[1] / 2000]


def tidal_boat(M, t, x, u):
    """Zermelo's boat, in a current that varies across the channel and in time."""
    current = 0.8 * M.sin(pi * x[1] / 10) * M.cos(t / 4)
    return [u[0] * M.cos(x[2]) + current, u[0] * M.sin(x[2]), u[1]]


# These were written after the solver's design was fixed. The results also give their first outcome.
HELD_OUT = {
    "driven car": Trip(
        driven_car, 15, [0] * 5, [6, -5, pi / 2, 0, 0], [0.5, 0.3], [0.4, 0.4, 0.1], 0,
        within(1, 0.5), within(inf, inf, inf, 3, 0.6),
    ),
    "two trailers, reversing": Trip(two_trailers, 40, [0] * 5, [-25, 3, 0, 0, 0], **_CAR),
    "Dubins car": Trip(dubins_car, 10, [0] * 3, [4, 1, 0], [0.7], [0.3, 0.3, 0.1], 0, within(1.5)),
    "pendubot": Trip(
        lambda M, t, x, u: two_links(M, x, u[0], 0), 3, [0] * 4, [pi, 0, 0, 0], [5], [0.05, 0.05]
    ),
    "crane": Trip(
        cart_pole, 3, [0] * 4, [2, 0, 0, 0], [2], [0.1, 0.01], 0, within(4),
        within(inf, 0.15, inf, inf),
    ),
    "lander": Trip(
        rocket, 40, [-200, 300, 0, 10, -10, 0], [0] * 6, [500, 20], [10, 10, 0.05, 1, 1], [1620, 0],
        ([500, -100], [3000, 100]), ([-inf, 0, *[-inf] * 4], [inf] * 6),
        goal_scatter=[10],  # A goal on the floor that moves up could be reached only from below.
    ),
    "quadrotor flip": Trip(
        planar_quadrotor, 2, [0] * 6, padded([0, 0, 2 * pi], 6), [1, 1], [0.2, 0.2], _HOVER, (0, 6)
    ),
    "boat in a tide": Trip(
        tidal_boat, 15, [0] * 3, [0, 10, None], [1, 0.3], [0.5, 0.5, 0.2], 0, ([0, -1], [1.5, 1]),
        reads_time=True,
    ),
    "slew with two torques": Trip(
        lambda M, t, x, u: attitude(M, t, x, [u[0], 0, u[1]]), 60, [0] * 6, padded([0, 0.5], 6),
        [1, 1], [0.05] * 3,
    ),
}  # fmt: skip
