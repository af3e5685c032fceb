"""Where the drones fly. Each rule is stated twice: for the planner, and in NumPy for the checks.

A drone is planned as a double integrator under gravity, whose input is its thrust per unit mass.
All units are metres and seconds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

import torchslice as ts
from experiments.constraints.scenes import lattice
from torchslice.constraints import Bounds, InputLimit, Obstacle, Separation, StateLimit

GRAVITY = np.array([0, 0, -9.81])
STEP = 0.05  # between two calls of a policy


@dataclass(frozen=True)
class Course:
    """`starts` and `formations` are positions `(N, 3)`. The first and the last are at rest.

    `pillars` are the centres `(P, 2)` of upright cylinders. `separation`, `clearance` and `floor`
    are what the plan must leave between a drone's centre and another's, a pillar and the ground.
    """

    starts: np.ndarray
    formations: dict[float, np.ndarray]
    pillars: np.ndarray
    pillar_radius: float
    separation: float = 1.5
    clearance: float = 0.75
    floor: float = 1.0
    speed: float = 4.0
    thrust: float = 14.0

    @property
    def horizon(self) -> float:
        return max(self.formations)

    def steer(self) -> ts.Trajectory:
        system = ts.LinearSystem.integrator_chain(2, 3, self.horizon, drift=[0, 0, 0, *GRAVITY])
        frames = {t: ts.Marginal(each, states=[0, 1, 2]) for t, each in self.formations.items()}
        last = at_rest(self.formations[self.horizon])
        target = ts.Keyframes(frames | {self.horizon: last}) if len(frames) > 1 else last
        constraints = [
            Separation(self.separation, [0, 1, 2]),
            InputLimit(self.thrust),
            StateLimit(self.speed, [3, 4, 5]),
            Bounds(self.floor, None, [2]),
            *(Obstacle.ball(c, self.pillar_radius, clearance=self.clearance) for c in self.pillars),
        ]
        steps = round(self.horizon / STEP)
        return ts.steer(at_rest(self.starts), target, system, times=steps, constraints=constraints)

    def gaps(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """At each time, the least distance of a centre to another, a pillar and the ground."""
        to_axes = np.linalg.norm(positions[..., None, :2] - self.pillars, axis=-1)
        return {
            "drones": np.array([pdist(each).min() for each in positions]),
            "pillars": to_axes.min((1, 2)) - self.pillar_radius,
            "ground": positions[..., 2].min(1),
        }

    def slacks(self, states: np.ndarray, inputs: np.ndarray) -> dict[str, np.ndarray]:
        """Each rule's slack at each time, for each drone or pair. It is negative where broken."""
        to_axes = np.linalg.norm(states[..., None, :2] - self.pillars, axis=-1).min(-1)
        return {
            "separation": np.array([pdist(each[:, :3]) for each in states]) - self.separation,
            "clearance": to_axes - self.pillar_radius - self.clearance,
            "floor": states[..., 2] - self.floor,
            "speed": self.speed - np.linalg.norm(states[..., 3:], axis=-1),
            "thrust": self.thrust - np.linalg.norm(inputs, axis=-1),
        }


def at_rest(positions: np.ndarray) -> np.ndarray:
    return np.pad(positions, ((0, 0), (0, 3)))


def crossing(count: int) -> Course:
    """From a block of up to 120 drones, past three pillars, to a sphere 50 m away."""
    block = 2.0 * np.indices((5, 8, 3)).reshape(3, -1).T[:count] + [-28, -7, 3]
    sphere = 9 * ts.directions.fibonacci(count).double().numpy() + [24, 0, 12]
    return Course(block, {30.0: sphere}, np.array([[-4.0, -6], [0, 0], [4, 6]]), 2.0)


def show(count: int) -> Course:
    """From a level grid, through a level ring, to an upright grid, with pillars on both legs."""
    grid, angles = lattice(count, 2.0), 2 * np.pi * np.arange(count) / count
    ring = np.c_[np.cos(angles), np.sin(angles), 0 * angles] / np.sin(np.pi / count) * 0.9
    starts = np.pad(grid, ((0, 0), (0, 1))) + np.array([-24, 0, 2])
    wall = np.pad(grid, ((0, 0), (1, 0))) + np.array([24, 0, 3 + grid.max()])
    pillars = np.array([[-13.0, -3], [-13, 3], [14, -4.5], [16, 0], [14, 4.5]])
    return Course(starts, {12.0: ring + np.array([0, 0, 5]), 24.0: wall}, pillars, 1.0)
