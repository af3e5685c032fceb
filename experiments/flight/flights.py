"""What a flight is judged by, and a flight of point masses that is integrated in NumPy alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from experiments.flight.courses import GRAVITY, STEP, Course, at_rest

SUBSTEPS = 5  # positions recorded in each step, so that a near miss between two steps is seen
WIDTH = 0.54  # a drone is a ball this wide, which holds the rotors of RotorPy's Hummingbird
SETTLED = 3.0  # the time that a policy has to learn a steady disturbance


@dataclass(frozen=True)
class Flight:
    """`errors` are the worst drone's at each step, and `gaps` are `Course.gaps` at each substep."""

    positions: np.ndarray
    errors: np.ndarray
    gaps: dict[str, np.ndarray]

    @classmethod
    def of(cls, course: Course, planned: np.ndarray, positions: np.ndarray) -> Flight:
        """`planned` are the positions at each step up to the horizon, where they then stay."""
        flown = positions[::SUBSTEPS]
        wanted = planned[np.arange(len(flown)).clip(max=len(planned) - 1)]
        errors = np.linalg.norm(flown - wanted, axis=-1).max(1)
        return cls(flown, errors, course.gaps(positions))

    def until(self, t: float) -> Flight:
        steps = round(t / STEP)
        gaps = {name: gap[: steps * SUBSTEPS + 1] for name, gap in self.gaps.items()}
        return Flight(self.positions[: steps + 1], self.errors[: steps + 1], gaps)

    @property
    def collides(self) -> bool:
        drones, pillars, ground = (gap.min() for gap in self.gaps.values())
        return not (drones >= WIDTH and pillars >= WIDTH / 2 and ground >= WIDTH / 2)


def worst_of(flights: list[Flight]) -> dict:
    """Each figure for the flight in which it is worst."""
    errors, settled = np.max([each.errors for each in flights], 0), round(SETTLED / STEP)
    return {
        "flights": len(flights),
        "with_a_collision": sum(each.collides for each in flights),
        "early_error": float(errors[:settled].max()),
        "later_error": float(errors[settled:].max()),
        "final_error": float(errors[-1]),
    } | {
        f"gap_to_{name}": float(np.min([each.gaps[name] for each in flights]))
        for name in flights[0].gaps
    }


@dataclass(frozen=True)
class Disturbances:
    """`gusts` and `noise` are the deviations of normal draws, new at each step for each coordinate.

    `mass` is the true mass over the planned one, and `late` says what arrives one step late.
    """

    gusts: float
    mass: float
    noise: float
    late: Literal["input", "reading"] | None = None


def fly_point_masses(
    starts: np.ndarray, policy: Callable, duration: float, disturbances: Disturbances, seed: int
) -> np.ndarray:
    """The positions at each substep: exact, as the acceleration is constant over a step."""
    random, late = np.random.default_rng(seed), disturbances.late
    within = STEP * np.arange(1, SUBSTEPS + 1)[:, None, None] / SUBSTEPS
    state = last_state = at_rest(starts)
    positions, last_input = [starts[None]], -GRAVITY
    for k in range(round(duration / STEP)):
        noise = random.normal(0, disturbances.noise, state.shape)
        reading = (last_state if late == "reading" else state) + noise
        u = np.asarray(policy(k * STEP, reading, step=STEP))
        thrust = (last_input if late == "input" else u) / disturbances.mass
        acceleration = thrust + GRAVITY + random.normal(0, disturbances.gusts, starts.shape)
        position, velocity = np.hsplit(state, 2)
        positions.append(position + within * velocity + within**2 / 2 * acceleration)
        last_state, last_input = state, u
        state = np.c_[positions[-1][-1], velocity + STEP * acceleration]
    return np.concatenate(positions)
