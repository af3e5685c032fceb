"""The initial guess of a constrained search: for each particle, a path that is clear of the walls.

A local optimizer cannot change on which side of an obstacle a path runs, so that is decided here. A
particle whose free motion is clear keeps it. A blocked one follows a route of the roadmap at the
pace of its free motion, or, where many routes share a passage, at the pace of a queue.

Nor can it change who goes first in a corridor. So on a map, robots that have a size follow a
`Schedule`, which keeps them apart as well.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from torchslice._core.progress import Progress
from torchslice.constraints.gauge import Gauge
from torchslice.constraints.neighbours import near_chords
from torchslice.control.motion import Motion
from torchslice.control.sampling import smooth_edges, step_times
from torchslice.planning.constrained.certification.branch_and_bound import Certificate
from torchslice.planning.constrained.routes.crowd import Crowd, Routes
from torchslice.planning.constrained.routes.free_space import FreeSpace
from torchslice.planning.constrained.routes.polylines import (
    arc_lengths,
    interpolate,
    resampled,
    running,
)
from torchslice.planning.constrained.routes.roadmap import MOST_HUBS, Roadmap

# The straight steps that stand for a free motion, and the points at which a route's crowding is
# counted. More of either would see smaller details, in proportionally more time.
_LOOKS, _SAMPLES = 32, 128
# The pairs for each robot that meet within half the separation, above which a crowd is scheduled
# even with no walls. A schedule untangles more, but keeps the order that it chose.
_TANGLED = 12
_SPARE = 0.8  # the share of a limit below which a route is taken to have time


@dataclass(frozen=True)
class InitialGuess:
    """The routes of each leg on which some particle needs one.

    Attributes:
        cut_off: The rows for which no way was found, on some leg.
    """

    space: FreeSpace
    legs: list[Routes | None]
    cut_off: Tensor

    @classmethod
    def first(
        cls, motion: Motion, gauges: list[Gauge], ranges: Tensor, count: Progress
    ) -> InitialGuess | None:
        """The one to try first; None if the free motion will do."""
        space, crowded = FreeSpace(gauges, ranges), FreeSpace(gauges, ranges, is_crowded=True)
        # In a corridor, even two robots that meet head on cannot be pushed past each other.
        if _is_tangled(motion, crowded, gauges, 0 if space.is_map else _TANGLED):
            space = crowded
        return cls.of(motion, space, gauges, count) if space.walls or space.is_crowded else None

    @staticmethod
    def may_schedule(
        motion: Motion, space: FreeSpace, gauges: list[Gauge], tried: InitialGuess | None = None
    ) -> bool:
        """Whether a lattice could give something other than what was `tried`."""
        is_new = tried is None or not tried.is_on_lattice
        is_few = motion.starts.shape[-2] <= MOST_HUBS
        is_linear = not motion.system.trajectory_solver().finds_local_optima
        has_use = bool(space.walls) or separation_in(space, gauges) is not None
        return space.is_map and is_new and is_few and is_linear and has_use

    @classmethod
    def of(
        cls, motion: Motion, space: FreeSpace, gauges: list[Gauge], count: Progress
    ) -> InitialGuess:
        """Once `count` is late, a schedule is no longer improved."""
        times = looking_times(motion)
        paths, legs = free_paths(motion, space, times), list[Routes | None]()
        cut_off = torch.zeros_like(paths[:, 0, 0], dtype=torch.bool)
        spans, conditions = legs_of(motion, times), motion.boundary_conditions
        is_given = {0: True} | {
            last: set(space.columns) <= set(condition.states)
            for (_, last), condition in zip(spans, conditions, strict=True)
        }
        size, apart = motion.starts.shape[-2], separation_in(space, gauges)
        for first, last in spans:
            # A start or a goal in a wall is waived, and its route leads from just outside.
            starts, goals = (
                space.pushed_out(paths[:, end]) if is_given[end] else paths[:, end]
                for end in (first, last)
            )
            own, is_open = paths[:, first : last + 1], ~space.is_inside(starts)
            # An end that is left free may lie in a wall, from which it is pushed out.
            is_open &= ~space.is_inside(goals)
            is_routed, routes = is_open & space.is_blocked(own), None
            is_needed = bool(is_routed.any()) or space.is_crowded
            if space.is_map and is_needed and apart is not None and size > 1:
                pace = _paces(own.diff(dim=1).norm(dim=-1).mean(0, keepdim=True))
                clock = times[first : last + 1].to(pace)[None]
                crowd = Crowd(space, apart, size, count, (clock, pace))
                if routes := crowd.scheduled(starts, goals, is_open):
                    is_routed = is_open
            if routes is None and is_routed.any():
                routes = _shortest(space, starts, goals, is_routed)
            if routes is not None:
                cut_off |= is_routed & ~routes.is_routed
            legs.append(routes if routes is not None and routes.is_routed.any() else None)
        return cls(space, legs, cut_off)

    @classmethod
    def unrouted(cls, motion: Motion, gauges: list[Gauge], ranges: Tensor) -> InitialGuess | None:
        """For a warm start, which brings its own paths; None if there are no walls."""
        if not (space := FreeSpace(gauges, ranges)).walls:
            return None
        nobody = torch.zeros_like(motion.starts[..., 0], dtype=torch.bool).flatten()
        return cls(space, [None] * len(motion.boundary_conditions), nobody)

    @property
    def corners(self) -> int:
        """The most that a route has on one leg; 0 if nobody needs a route."""
        return max((leg.corners.shape[1] for leg in self.legs if leg), default=0)

    @property
    def is_on_lattice(self) -> bool:
        return any(leg.steps for leg in self.legs if leg)

    @property
    def is_scheduled(self) -> bool:
        return any(leg.is_timed for leg in self.legs if leg)

    @property
    def is_stuck(self) -> bool:
        """Whether walls leave some robots no way that was found to pass each other."""
        return bool(self.space.walls) and any(leg.is_stuck for leg in self.legs if leg)

    @property
    def backoff(self) -> float:
        """How far from a wall a path should stay."""
        return min([self.space.backoff, *(leg.room for leg in self.legs if leg)])

    def knots(self, motion: Motion) -> int:
        """Enough, spread evenly over the horizon, to turn every corner and to take every step."""
        stops = np.array([motion.system.plan_start, *(t for t, _ in motion.boundary_conditions)])
        shares = np.diff(stops) / (stops[-1] - stops[0])
        return max(
            math.ceil(leg.steps / share - 1e-9) or 4 * (leg.corners.shape[1] - 2) * len(shares)
            for leg, share in zip(self.legs, shares, strict=True)
            if leg
        )

    def crowd(self, separation: float) -> int:
        """The most routes that share one place, where they have no schedule."""
        legs = (leg for leg in self.legs if leg and not leg.is_timed and leg.is_routed.any())
        routes = (leg.corners[leg.is_routed] for leg in legs)
        counts = (_crowds(each, arc_lengths(each), separation).max() for each in routes)
        return int(max(counts, default=0))

    def lengths(self) -> Tensor:
        legs = (arc_lengths(leg.corners)[:, -1] for leg in self.legs if leg)
        return sum(legs, self.cut_off.double())

    def has_time_to_spare(self, motion: Motion, limits: list[Certificate]) -> bool:
        """On a map, whether the free motion is well inside its limits even with the detours.

        That is no proof, but it saves a trial of the hardest trips that is as slow as the search.
        """
        if not self.is_on_lattice:
            return False
        if not any(each.gauge.size for each in limits):
            return True
        straight = arc_lengths(free_paths(motion, self.space, looking_times(motion)))[:, -1]
        detours = (self.lengths() / straight.clamp_min(1e-300)).clamp_min(1)
        shares = ((1 - each.least / each.gauge.size) for each in limits if each.gauge.size)
        return all((share * detours).max() < _SPARE for share in shares)

    def take(self, rows: Tensor) -> InitialGuess:
        legs = [
            leg and leg._replace(corners=leg.corners[rows], is_routed=leg.is_routed[rows])
            for leg in self.legs
        ]
        return InitialGuess(self.space, legs, self.cut_off[rows])

    def paths(self, motion: Motion, times: Tensor, separation: float | None) -> Tensor:
        """`(R, Q, d)`: the free motion, or where that is blocked, the route at the same pace."""
        paths = free_paths(motion, self.space, times)
        if not self.corners:
            return paths
        for (first, last), leg in zip(legs_of(motion, times), self.legs, strict=True):
            if leg is not None:
                own, corners = paths[leg.is_routed, first : last + 1], leg.corners[leg.is_routed]
                if leg.is_timed:
                    own = resampled(corners, last - first)
                else:
                    own = _walk(corners, _paces(own.diff(dim=1).norm(dim=-1)), separation)
                paths[leg.is_routed, first : last + 1] = own
        return paths


def separation_in(space: FreeSpace, gauges: list[Gauge]) -> Gauge | None:
    """The widest separation, unless particles may pass each other in states that no wall reads."""
    pairs = (g for g in gauges if g.kind == "pair" and set(g.columns) <= set(space.columns))
    return max(pairs, key=lambda gauge: gauge.size or 0.0, default=None)


def _is_tangled(motion: Motion, space: FreeSpace, gauges: list[Gauge], each: int) -> bool:
    """Whether more free paths run through each other than `each` for every robot and leg."""
    apart, size = separation_in(space, gauges), motion.starts.shape[-2]
    if apart is None or size <= 2 * each or not InitialGuess.may_schedule(motion, space, gauges):
        return False
    states = apart.stretched(motion.states(smooth_edges(motion, _LOOKS // 4))[..., apart.columns])
    starts, ends = states[:-1].flatten(0, -3), states[1:].flatten(0, -3)
    reach = starts.new_full((len(starts),), (apart.size or 0.0) / 2)
    meetings = accumulate(len(rows) for rows, _, _ in near_chords(starts, ends, reach))
    most = each * motion.starts[..., 0].numel() * len(motion.boundary_conditions)
    return any(count > most for count in meetings)


def _shortest(space: FreeSpace, starts: Tensor, goals: Tensor, is_routed: Tensor) -> Routes:
    """Each particle's own route, with no regard for the others."""
    rows = is_routed.nonzero()[:, 0]
    roadmap, own = Roadmap(space, starts[rows], goals[rows], paired=True), np.arange(len(rows))
    taut, is_joined = roadmap.routes(own, own)
    corners = taut.new_zeros(len(starts), *taut.shape[1:]).index_copy(0, rows, taut)
    routes = Routes(corners, is_routed.index_put((rows,), is_joined))
    if roadmap.spacing is None or not is_joined.any():
        return routes
    moves = float(arc_lengths(taut[is_joined]).max()) / roadmap.spacing
    steps = max(4 * taut.shape[1], min(math.ceil(moves), 16 * taut.shape[1]))
    return routes._replace(steps=steps, room=roadmap.backoff(taut[is_joined]))


def _paces(steps: Tensor) -> Tensor:
    """From the lengths of steps to the share of the way after each, which never stands still."""
    steps = steps + 0.02 * steps.mean(1, keepdim=True) + 1e-300
    return running(steps) / steps.sum(1, keepdim=True)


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


def _walk(corners: Tensor, progress: Tensor, separation: float | None) -> Tensor:
    """Points along the routes. Every corner is one of them, so that no step cuts a corner."""
    arcs = arc_lengths(corners)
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
    clock = running(durations) / durations.sum(1, keepdim=True)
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
