"""The initial guess of a constrained search: for each particle, a path that is clear of the walls.

A local optimizer cannot change on which side of an obstacle a path runs, so that is decided here. A
particle whose free motion is clear keeps it. A blocked one follows a route of the roadmap at the
pace of its free motion, or, where many routes share a passage, at the pace of a queue.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchslice.control.motion import Motion
from torchslice.control.sampling import smooth_edges, step_times
from torchslice.planning.constrained.routes.free_space import FreeSpace
from torchslice.planning.constrained.routes.roadmap import Roadmap

# The straight steps that stand for a free motion, and the points at which a route's crowding is
# counted. More of either would see smaller details, in proportionally more time.
_LOOKS, _SAMPLES = 32, 128


@dataclass(frozen=True)
class InitialGuess:
    """For each leg between two keyframes, the corners `(R, L, d)` of a route, and who needs one.

    Attributes:
        cut_off: The rows for which no way was found, on some leg.
    """

    space: FreeSpace
    legs: list[tuple[Tensor, Tensor] | None]
    cut_off: Tensor

    @classmethod
    def of(cls, motion: Motion, space: FreeSpace) -> InitialGuess:
        times = looking_times(motion)
        paths, legs = free_paths(motion, space, times), list[tuple[Tensor, Tensor] | None]()
        cut_off = torch.zeros_like(paths[:, 0, 0], dtype=torch.bool)
        spans, conditions = legs_of(motion, times), motion.boundary_conditions
        is_given = {0: True} | {
            last: set(space.columns) <= set(condition.states)
            for (_, last), condition in zip(spans, conditions, strict=True)
        }
        for first, last in spans:
            # A start or a goal in a wall is waived, and its route leads from just outside.
            starts, goals = (
                space.pushed_out(paths[:, end]) if is_given[end] else paths[:, end]
                for end in (first, last)
            )
            is_routed = space.is_blocked(paths[:, first : last + 1])
            # An end that is left free may lie in a wall, from which it is pushed out.
            is_routed &= ~(space.is_inside(starts) | space.is_inside(goals))
            if not len(rows := is_routed.nonzero()[:, 0]):
                legs.append(None)
                continue
            own = np.arange(len(rows))
            routes, is_joined = Roadmap(space, starts[rows], goals[rows], paired=True).routes(
                own, own
            )
            corners = routes.new_zeros(len(paths), *routes.shape[1:]).index_copy(0, rows, routes)
            cut_off[rows[~is_joined]], is_routed[rows[~is_joined]] = True, False
            legs.append((corners, is_routed) if is_routed.any() else None)
        return cls(space, legs, cut_off)

    @classmethod
    def unrouted(cls, motion: Motion, space: FreeSpace) -> InitialGuess:
        """For a warm start, which brings its own paths."""
        nobody = torch.zeros_like(motion.starts[..., 0], dtype=torch.bool).flatten()
        return cls(space, [None] * len(motion.boundary_conditions), nobody)

    @property
    def corners(self) -> int:
        """The most that a route has on one leg; 0 if nobody needs a route."""
        return max((leg[0].shape[1] for leg in self.legs if leg), default=0)

    def knots(self) -> int:
        """Enough, spread evenly over the horizon, to turn every corner."""
        return 4 * (self.corners - 2) * len(self.legs)

    def crowd(self, separation: float) -> int:
        """The most routes that share one place."""
        routes = (leg[0][leg[1]] for leg in self.legs if leg and leg[1].any())
        counts = (_crowds(each, _arc_lengths(each), separation).max() for each in routes)
        return int(max(counts, default=0))

    def lengths(self) -> Tensor:
        legs = (_arc_lengths(leg[0])[:, -1] for leg in self.legs if leg)
        return sum(legs, self.cut_off.double())

    def take(self, rows: Tensor) -> InitialGuess:
        legs = [leg and (leg[0][rows], leg[1][rows]) for leg in self.legs]
        return InitialGuess(self.space, legs, self.cut_off[rows])

    def paths(self, motion: Motion, times: Tensor, separation: float | None) -> Tensor:
        """`(R, Q, d)`: the free motion, or where that is blocked, the route at the same pace."""
        paths = free_paths(motion, self.space, times)
        if not self.corners:
            return paths
        for (first, last), leg in zip(legs_of(motion, times), self.legs, strict=True):
            if leg is not None:
                corners, is_routed = leg
                steps = paths[is_routed, first : last + 1].diff(dim=1).norm(dim=-1)
                steps = steps + 0.02 * steps.mean(1, keepdim=True) + 1e-300
                progress = _running(steps) / steps.sum(1, keepdim=True)
                paths[is_routed, first : last + 1] = _walk(corners[is_routed], progress, separation)
        return paths


def interpolate(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Piecewise linear, for each row: `at` `(R, Q)`, `knots` `(R, K)` and `values` `(R, K, d)`."""
    after = torch.searchsorted(knots.contiguous(), at.contiguous()).clamp(1, knots.shape[1] - 1)
    rows = torch.arange(len(at), device=at.device)[:, None]
    low, high = knots[rows, after - 1], knots[rows, after]
    fractions = ((at - low) / (high - low).clamp_min(1e-300)).clamp(0, 1)
    return values[rows, after - 1].lerp(values[rows, after], fractions[..., None])


def looking_times(motion: Motion) -> Tensor:
    steps = step_times(motion)
    return smooth_edges(motion, _LOOKS) if steps is None else steps


def free_paths(motion: Motion, space: FreeSpace, times: Tensor) -> Tensor:
    states = motion.states(times)[..., space.columns]
    return states.flatten(1, -2).transpose(0, 1).contiguous()


def legs_of(motion: Motion, times: Tensor) -> list[tuple[int, int]]:
    return list(
        pairwise(
            [0, *(int((times - each.time).abs().argmin()) for each in motion.boundary_conditions)]
        )
    )


def _running(steps: Tensor) -> Tensor:
    return torch.nn.functional.pad(steps.cumsum(1), (1, 0))


def _arc_lengths(corners: Tensor) -> Tensor:
    return _running(corners.diff(dim=1).norm(dim=-1))


def _walk(corners: Tensor, progress: Tensor, separation: float | None) -> Tensor:
    """Points along the routes. Every corner is one of them, so that no step cuts a corner."""
    arcs = _arc_lengths(corners)
    length, last = arcs[:, -1:], progress.shape[1] - 1
    walked = length * (
        progress if separation is None else _queued(corners, arcs, progress, separation)
    )
    # Give each corner the nearest sample, a different one for each and in order, with room left
    # for the corners after it.
    order = torch.arange(arcs.shape[1], device=arcs.device)
    after = ((arcs < length).sum(1, keepdim=True) - order).clamp_min(0)
    places = (walked[:, None] - arcs[..., None]).abs().argmin(-1)
    places = torch.minimum((places - order).cummax(1).values + order, last - after).clamp_min(0)
    places = torch.where(after > 0, places, last)
    # Clamp every sample between the corners before and after it, which puts those on their corners.
    least = torch.zeros_like(walked).scatter_reduce(1, places, arcs, "amax").cummax(1).values
    most = length.expand_as(walked).scatter_reduce(1, places, arcs, "amin")
    return interpolate(walked.clamp(least, most.flip(1).cummin(1).values.flip(1)), arcs, corners)


def _queued(corners: Tensor, arcs: Tensor, progress: Tensor, separation: float) -> Tensor:
    """A pace that is quick where many routes share a place, as a fluid's is in a nozzle.

    Those nearest a door then pass it first, and the others wait their turn.
    """
    crowds = _crowds(corners, arcs, separation)
    crowds = torch.nn.functional.avg_pool1d(crowds, 9, 1, 4, count_include_pad=False)
    durations = 1 / (arcs[:, -1:] + separation * crowds)
    clock = _running(durations) / durations.sum(1, keepdim=True)
    fractions = torch.linspace(0, 1, _SAMPLES + 1).to(arcs).expand(len(arcs), -1)
    return interpolate(progress, clock, fractions[..., None])[..., 0]


def _crowds(corners: Tensor, arcs: Tensor, separation: float) -> Tensor:
    """At even steps along each route, how many routes pass through the same small cell."""
    fractions = (torch.arange(_SAMPLES).to(arcs) + 0.5) / _SAMPLES
    points = interpolate(fractions * arcs[:, -1:], arcs, corners)
    # A random projection tells the cells apart, and is much quicker to sort than their rows.
    mixing = torch.rand(points.shape[-1], generator=torch.Generator().manual_seed(0), device="cpu")
    keys = (
        (points / (2 * separation)).floor().long() * (2**40 * mixing).long().to(arcs.device)
    ).sum(-1)
    cells = keys.unique(return_inverse=True)[1]
    rows = torch.arange(len(arcs), device=arcs.device)[:, None]
    return torch.bincount((cells * len(arcs) + rows).unique() // len(arcs))[cells].to(arcs)
