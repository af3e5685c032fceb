"""The search for a `Schedule` with no conflict: with ever more steps, then on a finer lattice."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchslice._core.progress import Progress
from torchslice.constraints.gauge import Gauge
from torchslice.constraints.neighbours import closest_pair
from torchslice.planning.constrained.routes.free_space import FreeSpace
from torchslice.planning.constrained.routes.polylines import arc_lengths, interpolate, resampled
from torchslice.planning.constrained.routes.roadmap import Roadmap
from torchslice.planning.constrained.routes.schedule import Moves, Schedule

# At each try of a schedule: its steps over the moves of its longest route, and whether it hurries.
# More steps leave more time to give way, but need more knots.
_TRIES = (1.25, False), (2.0, False), (3.0, True), (8.0, True), (24.0, True)
# The repairs of a schedule for each robot, and beyond that. More would untangle more crowds.
_REPAIRS, _MORE_REPAIRS = 1, 150
# The steps that two robots may need to back out to a niche and return, however short their trips.
_DETOUR = 40


class Routes(NamedTuple):
    """Those of one leg between two keyframes.

    Attributes:
        corners: `(R, L, d)`, for the rows that are `is_routed`.
        steps: On a lattice, how many steps resolve the routes; else 0.
        is_timed: Whether the corners are a schedule, with one for each of those steps.
        room: On a lattice, how far from the walls the routes surely stay.
        has_conflicts: Whether the best schedule that was found still has a conflict.
        is_stuck: Whether that is so although its search had all the time it wanted.
    """

    corners: Tensor
    is_routed: Tensor
    steps: int = 0
    is_timed: bool = False
    room: float = math.inf
    has_conflicts: bool = False
    is_stuck: bool = False


@dataclass(frozen=True)
class Crowd:
    """Swarms of `size` robots on a map. `pace` holds times, and the share of the way by each."""

    space: FreeSpace
    apart: Gauge
    size: int
    count: Progress
    pace: tuple[Tensor, Tensor]

    def scheduled(self, starts: Tensor, goals: Tensor, is_open: Tensor) -> Routes | None:
        """It is None if a swarm is too large to schedule."""
        found, is_routed, room = [], is_open.clone(), math.inf
        has_conflicts = is_stuck = False
        for member in torch.arange(len(starts), device=starts.device).split(self.size):
            if not len(rows := member[is_open[member]]):
                continue
            if (one := self._for_one_swarm(starts[rows], goals[rows])) is None:
                return None
            conflicts, roadmap, is_routed[rows], paths = one
            has_conflicts |= conflicts > 0
            is_stuck |= conflicts > 0 and not self.count.is_late
            found.append((rows[is_routed[rows]], paths))
            room = min(room, roadmap.backoff(paths))
        if not found:
            return None
        steps = max(paths.shape[1] for _, paths in found) - 1
        corners = starts.new_zeros(len(starts), steps + 1, starts.shape[1])
        for rows, paths in found:
            corners[rows] = resampled(paths, steps)
        return Routes(corners, is_routed, steps, True, room, has_conflicts, is_stuck)

    def _for_one_swarm(
        self, starts: Tensor, goals: Tensor
    ) -> tuple[int, Roadmap, Tensor, Tensor] | None:
        """With more steps or on a finer lattice, until no conflict is left or that is no help."""
        best, separation = None, self.apart.size or 0.0
        for fineness in range(4):
            roadmap = Roadmap(
                self.space, starts, goals, paired=True, separation=separation, fineness=fineness
            )
            if roadmap.lengths is None or roadmap.spacing is None:
                break
            own = np.arange(len(starts))
            (walks, _), (taut, is_joined) = roadmap.walks(own, own), roadmap.routes(own, own)
            if not is_joined.any():
                break
            moves = self._moves(roadmap, starts, goals)
            schedule = self._with_enough_steps(
                moves, walks[is_joined.numpy(force=True)], taut[is_joined]
            )
            if best is None or schedule.conflicts < best[0]:
                # A step of rest at each end lets a smooth path start and stop on its points.
                rests = np.pad(schedule.positions(), ((0, 0), (1, 1), (0, 0)), "edge")
                paths = torch.from_numpy(rests).to(starts)
                best = schedule.conflicts, roadmap, is_joined, paths
            is_finest = roadmap.spacing < 2 * 2**0.5 * separation
            if not schedule.conflicts or is_finest or self.count.is_late:
                break
        return best

    def _moves(self, roadmap: Roadmap, starts: Tensor, goals: Tensor) -> Moves:
        assert roadmap.spacing is not None
        stretch, separation = torch.zeros_like(starts[0]), self.apart.size or 0.0
        axes = self.space.axes(self.apart)
        stretch[axes] = self.apart.stretched(torch.ones_like(stretch[axes]))
        # A little to spare for smoothing, unless robots stand nearer than that to begin with.
        gaps = (closest_pair(each * stretch)[0] for each in (starts, goals))
        least = max(separation, min(1.03 * separation, roadmap.spacing, *gaps)) * (1 - 1e-6)
        nodes, factors = roadmap.nodes.numpy(force=True), stretch.numpy(force=True)
        return Moves(nodes, roadmap.graph, roadmap.spacing, least, factors)

    def _with_enough_steps(self, moves: Moves, walks: np.ndarray, taut: Tensor) -> Schedule:
        (clock, pace), arcs, best = self.pace, arc_lengths(taut), None
        for factor, hurries in _TRIES:
            fractions = torch.linspace(0, 1, math.ceil(factor * (walks.shape[1] + 3))).to(pace)
            times = clock[:, :1].lerp(clock[:, -1:], fractions)
            shares = interpolate(times, clock, pace[..., None])[..., 0]
            wanted = interpolate(shares * arcs[:, -1:], arcs, taut).numpy(force=True)
            schedule = Schedule(moves, walks, wanted, hurries=hurries)
            schedule.repair(_REPAIRS * len(walks) + _MORE_REPAIRS, self.count)
            if best is None or schedule.conflicts < 0.7 * best.conflicts:
                best = schedule
            elif hurries and schedule.positions().shape[1] < 0.8 * len(fractions) - _DETOUR:
                break  # It had steps to spare, so more would not help.
            if not schedule.conflicts or self.count.is_late:
                break
        assert best is not None
        return best
