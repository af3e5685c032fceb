"""Choosing what to draw: one member of a batch, some coordinates, some particles, some times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice._core.arrays import as_list
from torchslice.constraints.gauge import Gauge
from torchslice.laws.cloud import Cloud
from torchslice.laws.mixture import GaussianMixture
from torchslice.laws.reading import Law, as_law
from torchslice.laws.targets import Frame, frames_of
from torchslice.rollouts.trajectory import Trajectory

Coordinates = int | Sequence[int] | None
Index = int | tuple[int, ...] | None


@dataclass(frozen=True)
class Member:
    """One member of a trajectory's batch."""

    path: Trajectory
    index: tuple[int, ...]

    @classmethod
    def of(cls, path: Trajectory, index: Index) -> Member:
        if not isinstance(path, Trajectory):
            raise ValueError(
                f"path must be the Trajectory of a particle rollout, got {type(path).__name__}"
            )
        shape = tuple(path.states.shape[1:-2])
        chosen = () if index is None else tuple(as_list(index, "index"))
        if len(chosen) != len(shape) or not all(
            -size <= i < size for i, size in zip(chosen, shape, strict=True)
        ):
            remedy = f"for example index={(0,) * len(shape)}" if shape else "so leave index out"
            raise ValueError(
                f"index must pick one member of the path's batch shape {shape}, {remedy}; "
                f"got {index!r}"
            )
        return cls(path, chosen)

    def pick(self, value: Tensor, event_dims: int) -> Tensor:
        """This member of a tensor (..., *event) that broadcasts against the batch."""
        split = value.ndim - event_dims
        batch = self.path.states.shape[1:-2]
        try:
            return value.detach().expand((*batch, *value.shape[split:]))[self.index]
        except RuntimeError:
            raise ValueError(
                f"target must broadcast to the path's batch shape {tuple(batch)}, "
                f"got {tuple(value.shape[:split])}"
            ) from None

    def series(self, value: Tensor) -> np.ndarray:
        """This member of a quantity (K+1, ...) over time."""
        return to_numpy(self.pick(value.movedim(0, -1), 1))

    @property
    def times(self) -> np.ndarray:
        return to_numpy(self.path.times)

    @property
    def states(self) -> Tensor:
        return self.pick(self.path.states.movedim(0, -3), 3)

    @property
    def weights(self) -> Tensor | None:
        return None if self.path.weights is None else self.pick(self.path.weights, 1)

    def positions(
        self, coordinates: list[int], count: int, steps: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some particles' coordinates (steps, particles, 1 to 3), and their masses."""
        states = self.states
        chosen, mass = choose_particles(states.shape[1], self.weights, count)
        return np.stack([to_numpy(states[k][chosen][:, coordinates]) for k in steps]), mass

    def gauges(self) -> list[Gauge]:
        if not self.path.constraints:
            return []
        sizes = self.states.shape[-1], self.path.control(0.0).shape[-1]
        return [constraint.gauge(*sizes) for constraint in self.path.constraints]

    def frames(self, target: Any) -> list[Frame]:
        """This member's laws of any target, with their times and states. A hold gives two."""
        end, frames = float(self.times[-1]), frames_of(target, self.states.shape[-1])
        if (frames[-1].end or end) > end * (1 + 1e-3):
            raise ValueError(
                f"target has a keyframe at {frames[-1].end:g}, but the path ends at {end:g}"
            )
        laws = [(f, self._law(f.law, len(f.states))) for f in frames]
        return [Frame(t, f.states, law) for f, law in laws for t in (f.time or end, f.until) if t]

    def bound_for(self, frame: Frame, points: Tensor) -> Cloud:
        """Of the particles at `points` `(N, n)`, those that are not spare in one of `frames`."""
        points, assignments = points[:, list(frame.states)], self.path.assignments or {}
        # A hold is listed by its first time.
        times = [t for t in assignments if t <= (frame.time or 0) * (1 + 1e-6)]
        if times and isinstance(frame.law, Cloud) and frame.law.size < len(points):
            is_placed = self.pick(assignments[max(times)], 1) >= 0
            if int(is_placed.sum()) == frame.law.size:
                return Cloud(points[is_placed])
        return Cloud(points, self.weights)

    def _law(self, target: Any, size: int) -> Law:
        law = as_law(target, "target")
        if law.dimension != size:
            raise ValueError(f"target must have the path's {size} coordinates, got {law.dimension}")
        if isinstance(law, Cloud):
            weights = None if law.weights is None else self.pick(law.weights, 1)
            return Cloud(self.pick(law.points, 2), weights)
        return GaussianMixture(
            self.pick(law.weights, 1), self.pick(law.means, 2), self.pick(law.covariances, 3)
        )

    def nearest(self, t: float) -> int:
        """The index of the kept time nearest to t."""
        times = self.times
        # A grid refined toward the horizon stops just short of it.
        if not 0 <= t <= times[-1] * (1 + 1e-3):
            raise ValueError(f"t must lie within the path's times, [0, {times[-1]:g}]; got {t}")
        return int(np.abs(times - t).argmin())


def upcoming(frames: Sequence[Frame], t: float) -> int:
    """Which frame the particles are on their way to, or at."""
    return min(sum((frame.time or 0) * (1 + 1e-6) < t for frame in frames), len(frames) - 1)


def columns_of(frame: Frame, coordinates: list[int]) -> list[int] | None:
    """Where these states are in the frame's law, unless it leaves one of them free."""
    given = set(coordinates) <= set(frame.states)
    return [frame.states.index(each) for each in coordinates] if given else None


def to_numpy(value: Tensor) -> np.ndarray:
    return value.detach().cpu().double().numpy()


def choose_coordinates(coordinates: Coordinates, dimension: int, count: int) -> list[int]:
    if coordinates is None:
        return list(range(min(dimension, count)))
    chosen = as_list(coordinates, "coordinates")
    valid = {int(i) % dimension for i in chosen if i in range(-dimension, dimension)}
    if not 1 <= len(valid) == len(chosen) <= 3:
        raise ValueError(
            f"coordinates must be one, two or three different indices below {dimension}, "
            f"got {coordinates!r}"
        )
    return [int(i) % dimension for i in chosen]


def choose_particles(total: int, weights: Tensor | None, count: int) -> tuple[Tensor, np.ndarray]:
    """At most `count` particles and the masses they stand for, which sum to 1.

    This is priority sampling: heavy particles are always kept, weightless ones never, and the
    masses estimate the law without bias. Its generator is private, so pictures repeat.
    """
    mass = np.ones(total) if weights is None else to_numpy(weights)
    chosen = np.flatnonzero(mass)
    if len(chosen) > count:
        priority = mass / (1 - np.random.default_rng(0).random(total))
        order = np.argpartition(-priority, count)
        chosen = np.sort(order[:count])
        mass = np.maximum(mass, priority[order[count]])
    return torch.from_numpy(chosen), mass[chosen] / mass[chosen].sum()


def choose_steps(times: np.ndarray, count: int) -> np.ndarray:
    """About `count` indices with both ends: half even in time, half even along the grid."""
    if len(times) <= count:
        return np.arange(len(times))
    half = max(count // 2, 2)
    by_time = np.searchsorted(times, np.linspace(times[0], times[-1], half))
    by_index = np.linspace(0, len(times) - 1, half).round().astype(int)
    return np.union1d(by_time, by_index)
