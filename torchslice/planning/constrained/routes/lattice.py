"""The nodes of a roadmap on a map: a square lattice, and the medial axis of narrow passages.

If a robot fits in one cell of a grid, the lattice is that of the cells' centres, so it has every
route that the grid has. Otherwise its spacing suits the separation, and it may miss a passage that
is narrower than that. The middle of such a passage is a ridge of the signed distance. Ridges are
found as local maxima along the axes, and located by ternary search.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchslice.constraints.grid import GridShape
from torchslice.planning.constrained.routes.free_space import FreeSpace

# The nodes to aim for, and the most. More would see finer detail, and slow every graph search.
_NODES, _MOST_NODES = 12_000, 300_000
# The spacing, in separations. Above √2, a robot may pass diagonally between two that wait.
_ROOMY = 1.47
# As fractions of the spacing: the least room round a lattice point, and the most on a ridge that is
# narrow. A smaller first would keep more points, from which a smooth path has less room to stray.
_LEAST_ROOM, _NARROW = 0.03, 1 / 3


class Lattice:
    """It fills a `box`. Each step of `fineness` halves its spacing, while the nodes are few enough.

    Attributes:
        points: The free nodes `(V, d)`.
    """

    def __init__(
        self, space: FreeSpace, box: tuple[Tensor, Tensor], separation: float, fineness: int
    ) -> None:
        (low, high), self.space = box, space
        widths, cells = (high - low).clamp_min(1e-3 * space.size), _cells(space, separation)

        def for_nodes(count: int) -> float:
            return float(widths.prod() / count) ** (1 / len(low))

        self.spacing, origin = max(_ROOMY * separation, for_nodes(_NODES)), (low + high) / 2
        is_whole = False  # whether it has every passage
        if cells is not None and cells[0] >= for_nodes(_MOST_NODES):
            is_whole = len(space.walls) == 1
            self.spacing, origin[cells[1]] = cells[0], cells[2].to(low)
        for _ in range(fineness):
            self.spacing /= 2 if self.spacing >= 2 * for_nodes(_MOST_NODES) else 1
        # Half steps, from outside the box on both sides. The even ones are the lattice.
        firsts, lasts = ((low - origin) / self.spacing).floor(), (high - origin) / self.spacing
        axes = (
            centre + self.spacing * torch.arange(2 * first, 2 * math.ceil(last) + 1).to(low) / 2
            for centre, first, last in zip(origin, firsts.tolist(), lasts.tolist(), strict=True)
        )
        halves = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
        points = halves[(slice(None, None, 2),) * len(low)].flatten(0, -2)
        points = points[space.room(points) > (1e-6 if is_whole else _LEAST_ROOM) * self.spacing]
        self.points = points if is_whole else torch.cat([points, self._ridges(halves, points)])

    def _ridges(self, halves: Tensor, kept: Tensor) -> Tensor:
        """Free points in the middle of narrow passages, apart from the lattice points `kept`."""
        from scipy.spatial import KDTree

        spacing, dimension, found = self.spacing, halves.shape[-1], []
        for axis in range(dimension):
            # In a volume, only the lattice's own lines are searched, or there would be too many.
            stride = [1 if each == axis or dimension < 3 else 2 for each in range(dimension)]
            lines = halves[tuple(slice(None, None, each) for each in stride)].movedim(axis, 0)
            room = self.space.room(lines.reshape(-1, dimension)).view(lines.shape[:-1])
            rises = room[1:-1] - torch.stack([room[:-2], room[2:]])
            is_peak = (rises.amin(0) >= 0) & (rises.amax(0) > 0.05 * spacing)
            points = lines[1:-1][is_peak & (room[1:-1].abs() < _NARROW * spacing)]
            step = torch.eye(dimension).to(points)[axis] * spacing / 6
            for _ in range(10 if len(points) else 0):
                before, after = self.space.room(torch.cat([points - step, points + step])).chunk(2)
                points, step = points + (after - before).sign()[:, None] * step, step * 2 / 3
            room = self.space.room(points)
            points = points[(room > 1e-3 * spacing) & (room < _NARROW * spacing)]
            if len(points) and len(kept):  # A ridge along which the lattice runs adds nothing.
                own, tree = points.numpy(force=True), KDTree(kept.numpy(force=True))
                gaps, nearest = tree.query(own)
                is_beside = np.abs(own - tree.data[nearest])[:, axis] > 0.02 * spacing
                points = points[
                    torch.from_numpy(is_beside | (gaps > 0.6 * spacing)).to(step.device)
                ]
            found.append(points)
        return thinned(torch.cat(found), spacing / 3)


def thinned(points: Tensor, side: float) -> Tensor:
    """One of the points from each cube of this side."""
    rows = np.unique((points / side).round().numpy(force=True), True, axis=0)[1]
    return points[torch.from_numpy(rows).to(points.device)]


def _cells(space: FreeSpace, separation: float) -> tuple[float, list[int], Tensor] | None:
    """The side, the axes and one centre of the finest grid whose cells each hold a robot."""
    grids = [
        (wall.solid.cell, space.axes(wall), wall.solid.extent[0] + wall.solid.cell / 2)
        for wall in space.walls
        if isinstance(wall.solid, GridShape)
        and max(2 * wall.clearance, separation) <= wall.solid.cell
    ]
    return min(grids, key=lambda grid: grid[0], default=None)
