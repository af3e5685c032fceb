"""The free space that a set of obstacles leaves, and collision tests of straight segments in it.

A signed distance d with slope at most 1 clears the ball of radius d round a point. So a segment is
clear if half its length is below the distance at its middle, and otherwise its halves are tested.
Unlike sampling at fixed steps, this cannot miss a thin wall.

A segment that only touches a wall counts as blocked, except at its ends. Otherwise the seam between
two walls that abut, or between a wall and the floor, would pass for a corridor.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.constraints.gauge import Gauge
from torchslice.constraints.grid import GridShape
from torchslice.planning.constrained.penalties.penalty import INSIDE_RANGE

# A chord is halved at most so often. An estimated distance is trusted over this much of the scene.
_DEEPEST, _TRUSTED = 24, 1 / 32
# As fractions of the scene: how deep in a wall a point may be by rounding, and how near to one a
# segment touches it. A passage that is narrower than the second is closed.
_ROUNDING, _TOUCHING = 1e-9, 1e-7
# A segment that leaves a wall at a shallower angle than this slides along it.
_SLIDING = 1e-3
# More obstacles than this make a floor plan. Among fewer, a search from the shortest routes is
# quicker than one from a schedule, and seldom fails.
_FEW_WALLS = 10
# The most back-off on a map, as a fraction of its passages' width. Less would take more rounds.
MAP_BACKOFF = 0.03


class FreeSpace:
    """All the walls, in the states that any of them reads, and the convex limits on those states.

    Attributes:
        size: The diagonal of the box in which the free plan moves.
        backoff: How far from a wall a path should stay.
        is_crowded: Whether the particles need a schedule even where no wall is in their way.
        is_map: Whether to expect corridors, and so to plan on a lattice.
    """

    def __init__(self, gauges: list[Gauge], ranges: Tensor, is_crowded: bool = False) -> None:
        self.walls = [gauge for gauge in gauges if gauge.kind == "wall"]
        read = self.walls or [gauge for gauge in gauges if gauge.kind == "pair"]
        self.columns = sorted({column for gauge in read for column in gauge.columns})
        convex = (gauge for gauge in gauges if gauge.shape == "concave" and not gauge.during)
        self.fences = [gauge for gauge in convex if set(gauge.columns) <= set(self.columns)]
        self.size = float(ranges[self.columns].norm())
        self.backoff = INSIDE_RANGE * self.size
        has_grid = any(isinstance(wall.solid, GridShape) for wall in self.walls)
        self.is_crowded, fits_lattice = is_crowded, len(self.columns) in (2, 3) and self.size > 0
        self.is_map = fits_lattice and (is_crowded or has_grid or len(self.walls) > _FEW_WALLS)
        # A map may be large, but its passages are as narrow as a cell or a robot.
        widths = (max(2 * wall.clearance, getattr(wall.solid, "cell", 0.0)) for wall in self.walls)
        if self.is_map and (width := max(widths, default=0.0)):
            self.backoff = min(self.backoff, MAP_BACKOFF * width)

    def axes(self, gauge: Gauge) -> list[int]:
        return [self.columns.index(column) for column in gauge.columns]

    def distance(self, points: Tensor) -> Tensor:
        """How far each point `(P, d)` can surely go: a lower bound, or a first-order estimate."""
        distances = points.new_full(points.shape[:-1], torch.inf)
        for wall in self.walls:
            if wall.lipschitz is None:
                own = self._measure(wall, points)[0].clamp_max(_TRUSTED * self.size)
            else:
                own = wall.slack(self._read(wall, points)) / wall.lipschitz
            distances = torch.minimum(distances, own)
        return distances

    def room(self, points: Tensor) -> Tensor:
        """The signed distance to the nearest wall or fence. It is truer, but not a bound."""
        rooms = points.new_full(points.shape[:-1], self.size)
        for gauge in *self.walls, *self.fences:
            if gauge.extent is None and gauge.kind == "wall":
                rooms = torch.minimum(rooms, self._measure(gauge, points)[0])
            else:
                rooms = torch.minimum(rooms, gauge.slack(self._read(gauge, points)))
        return rooms

    def nearest(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The signed distance to the nearest wall, to first order, and the direction out of it."""
        distances, normals = points.new_full(points.shape[:-1], torch.inf), torch.zeros_like(points)
        for wall in self.walls:
            own, direction = self._measure(wall, points)
            full = torch.zeros_like(points)
            full[..., self.axes(wall)] = direction
            normals = torch.where((own < distances)[..., None], full, normals)
            distances = torch.minimum(distances, own)
        return distances, normals

    def is_inside(self, points: Tensor) -> Tensor:
        return self.distance(points) < -_ROUNDING * self.size

    def pushed_out(self, points: Tensor) -> Tensor:
        """The points, with those that are inside a wall moved to just outside it."""
        for _ in range(4):  # The way out of one wall may lead into another.
            if not (is_inside := self.is_inside(points)).any():
                break
            distances, normals = self.nearest(points)
            points = points + ((self.backoff - distances) * is_inside)[..., None] * normals
        return points

    def fenced(self, points: Tensor) -> Tensor:
        """The points, moved into the box of every fence."""
        points = points.clone()
        for fence in self.fences:
            if fence.extent is not None:
                axes = self.axes(fence)
                points[..., axes] = points[..., axes].clamp(*fence.extent.to(points))
        return points

    def is_free(self, points: Tensor) -> Tensor:
        is_free = self.distance(points) > 0
        for fence in self.fences:
            is_free &= fence.slack(self._read(fence, points)) >= 0
        return is_free

    def blocked_at(self, starts: Tensor, ends: Tensor, depths: Tensor | None = None) -> Tensor:
        """For each chord, a fraction of the way at which it is in a wall, or −1 if it is clear.

        With `depths`, each chord may go that far into a wall.
        """
        found = starts.new_full(starts.shape[:-1], -1.0)
        along, chords = ends - starts, torch.arange(len(starts), device=starts.device)
        lengths, fractions, half = along.norm(dim=-1), torch.full_like(found, 0.5), 0.5
        for _ in range(_DEEPEST):
            # Only chords that graze a wall from end to end keep multiplying.
            if not 0 < len(chords) < 16 * len(starts) + 50_000:
                break
            points = torch.addcmul(starts[chords], fractions[:, None], along[chords])
            distances = self.distance(points) + (0 if depths is None else depths[chords])
            to_end = (0.5 - (fractions - 0.5).abs()) * lengths[chords]
            is_inside = distances < self._needed(to_end)
            found.scatter_reduce_(0, chords[is_inside], fractions[is_inside], "amax")
            left = ((distances < half * lengths[chords]) & (found[chords] < 0)).nonzero()[:, 0]
            half, fractions = half / 2, fractions[left]
            chords, fractions = (
                chords[left].repeat(2),
                torch.cat([fractions - half, fractions + half]),
            )
        return found

    def blocked_steps(self, paths: Tensor, depths: Tensor | None = None) -> Tensor:
        """`blocked_at` for the steps of paths `(R, G + 1, d)`."""
        chords = paths[:, :-1].flatten(0, 1), paths[:, 1:].flatten(0, 1)
        found = self.blocked_at(*chords, None if depths is None else depths.flatten())
        return found.view(len(paths), paths.shape[1] - 1)

    def is_blocked(self, paths: Tensor) -> Tensor:
        """Which of the paths `(R, G + 1, d)` enter a wall, or touch one between their two ends."""
        to_end = torch.minimum(*((paths - paths[:, [end]]).norm(dim=-1) for end in (0, -1)))
        touches = self.distance(paths.flatten(0, 1)) < self._needed(to_end.flatten())
        return touches.view_as(to_end).any(1) | (self.blocked_steps(paths) >= 0).any(1)

    def _needed(self, to_end: Tensor) -> Tensor:
        """The least distance from the walls, for a point so far from the nearer end of its path."""
        return (_SLIDING * to_end - _ROUNDING * self.size).clamp_max(_TOUCHING * self.size)

    def clear_or(self, paths: Tensor, others: Tensor) -> Tensor:
        """Each of `paths` if it is clear of the walls, and else its row of `others`."""
        return paths.where((self.blocked_steps(paths) < 0).all(1)[:, None, None], others)

    def _read(self, gauge: Gauge, points: Tensor) -> Tensor:
        return points if gauge.columns == self.columns else points[..., self.axes(gauge)]

    def _measure(self, wall: Gauge, points: Tensor) -> tuple[Tensor, Tensor]:
        points = self._read(wall, points)
        if isinstance(wall.solid, GridShape):  # At a cell's centre, two walls' slopes would cancel.
            points = points + 1e-11 * wall.solid.cell * torch.arange(1, points.shape[-1] + 1).to(
                points
            )
        slack, gradient = wall.slack_and_gradient(points)
        slope = gradient.norm(dim=-1).clamp_min(1e-300)
        distance = slack if wall.extent is not None else slack / slope
        return distance.clamp(-self.size, self.size), gradient / slope[..., None]
