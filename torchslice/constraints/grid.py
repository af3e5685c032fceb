"""The signed distance field of an occupancy grid, from the Euclidean distance transform.

The table holds (distance to the occupied cells) − (distance to the free cells), and is interpolated
multilinearly, so a query takes the same time however many cells are occupied. Its nodes are half
a cell apart. The nearest point of a cell to such a node is again a node, so the table is exact;
with nodes only at the centres, a wall's corners would be rounded off.
"""

from __future__ import annotations

import math
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice._core.arrays import as_tensor
from torchslice._core.checks import check_positive
from torchslice._core.devices import send
from torchslice._core.interpolation import multilinear
from torchslice.constraints.base import checked_vector, spelled
from torchslice.constraints.gauge import own_gradients
from torchslice.constraints.shapes import Shape

# By the number of dimensions: each makes a table of about 17 million distances.
MAX_CELLS = {2: 2048**2, 3: 128**3}
_CELLS_AT_ONCE = 1 << 20  # that are measured exactly, which bounds the memory


class GridShape(Shape):
    """Exact at the corners, edges' midpoints and centres of the cells, and multilinear between.

    Its sign is then exact everywhere, even for a wall of one cell. But interpolation overestimates
    the distance round a corner. With `nearest`, which a clearance needs, the value is therefore
    capped by the exact distance to the occupied cells that are nearest to the surrounding nodes.
    """

    extent: Tensor
    _nearest: Tensor | None = None

    @own_gradients()
    def __init__(self, occupied: Any, cell: float, origin: Any, nearest: bool = False) -> None:
        cells = _checked_cells(occupied)
        self.cell, corner = check_positive(cell, "cell"), checked_vector(origin, "origin")
        if corner.ndim and len(corner) != cells.ndim:
            raise ValueError(f"origin must have {cells.ndim} coordinates, got {spelled(corner)}.")
        self.occupied, corner = torch.from_numpy(cells), corner.expand(cells.ndim)
        self.extent = torch.stack([corner, corner + self.cell * corner.new_tensor(cells.shape)])
        self.lipschitz = math.sqrt(cells.ndim)
        self._table = torch.from_numpy(_distances(np.pad(cells, 1)) * (self.cell / 2))
        if nearest and cells.any():
            self._nearest = torch.from_numpy(_nearest_cells(np.pad(cells, 1)))

    def __call__(self, points: Tensor) -> Tensor:
        if self._table.device != points.device:
            self._table = self._table.to(points.device)
        low, high = send(self.extent, points.device)
        low, high, dimension = low - self.cell, high + self.cell, len(low)
        nearest = points.double().clamp(low, high)
        scaled = (2 * (nearest - low) / (high - low) - 1).flip(-1)
        values = multilinear(self._table[None, None], scaled.reshape(1, -1, dimension))
        values = values.reshape(points.shape[:-1])
        if self._nearest is not None:
            self._nearest = self._nearest.to(points.device)
            exact = self.cell * _to_cells(self._nearest, (nearest - low) / self.cell)
            values = torch.where(exact < values, exact, values)
        # Outside the table, the way to its rim and the way on from there meet at a right angle or
        # a wider one, so Pythagoras gives a lower bound on the distance.
        outside = (points - nearest).square().sum(-1)
        is_outside = outside > 0
        beyond = torch.where(is_outside, values.square() + outside, 1).sqrt()
        return torch.where(is_outside, beyond, values).to(points.dtype)

    def lower_bound(self, points: Tensor, clearance: float) -> Tensor:
        """Beyond half a cell, the nearest cell may be one that no surrounding node lists.

        But d² − |x|² is concave, so interpolation overstates d² by at most cell²/16 for each axis.
        Where that leaves the clearance in doubt, every cell within reach is measured.
        """
        values = self(points)
        if clearance <= self.cell / 2:
            return values
        excess = points.shape[-1] * self.cell**2 / 16
        is_clear = values >= clearance
        bounds = (values.square() - excess).sqrt().where(is_clear, values)
        if (is_doubted := is_clear & (bounds.square() < clearance**2 + excess)).any():
            places = (points[is_doubted] - send(self.extent[0], points.device)) / self.cell
            reach = math.ceil(math.sqrt(clearance**2 + 2 * excess) / self.cell)
            exact = self.cell * _to_near_cells(self.occupied.to(points.device), places, reach)
            bounds[is_doubted] = exact.minimum(values[is_doubted])
        return bounds

    def call(self) -> tuple[Any, ...]:
        cells = "×".join(map(str, self.occupied.shape))
        return "Obstacle.grid", f"{cells} cells", self.cell

    def __getstate__(self) -> dict[str, Any]:
        return {k: v.cpu() if isinstance(v, Tensor) else v for k, v in vars(self).items()}


def check_cell_count(shape: tuple[int, ...], name: str) -> None:
    # The table has a rim, which counts for much in a long, thin grid.
    if math.prod(length + 2 for length in shape) > 1.1 * MAX_CELLS[len(shape)]:
        raise ValueError(
            f"{name} has {' × '.join(map(str, shape))} cells, over the limit of "
            f"{MAX_CELLS[len(shape)]:,}. Scale it down, and make `cell` larger."
        )


def _checked_cells(occupied: Any) -> np.ndarray:
    expected = "an array of 2 or 3 axes"
    cells = as_tensor(occupied, "occupied", expected=expected, device="cpu").numpy(force=True)
    if cells.ndim not in MAX_CELLS or not cells.size:
        raise ValueError(f"occupied must be {expected}, got shape {cells.shape}.")
    check_cell_count(cells.shape, "occupied")
    if not np.isin(cells, (0, 1)).all():
        raise ValueError(
            "occupied must hold only True and False, or 1 and 0. "
            "Compare it with a threshold first, such as occupancy > 0.5."
        )
    return cells.astype(bool)


def _distances(cells: np.ndarray) -> np.ndarray:
    """The signed distance at each node of the lattice of half cells, in units of half a cell."""
    from scipy import ndimage

    def to(chosen: np.ndarray) -> np.ndarray:
        centres = np.zeros([2 * length + 1 for length in chosen.shape], bool)
        centres[(slice(1, None, 2),) * chosen.ndim] = chosen
        if not chosen.any():
            return np.full(centres.shape, float(sum(centres.shape)))
        return ndimage.distance_transform_edt(~ndimage.maximum_filter(centres, 3))

    return to(cells) - to(~cells)


def _nearest_cells(cells: np.ndarray) -> np.ndarray:
    """For each node of the lattice of half cells, the flat index of a nearest occupied cell."""
    from scipy import ndimage

    labels = np.full([2 * length + 1 for length in cells.shape], -1, np.int32)
    indices = np.arange(cells.size).reshape(cells.shape)
    labels[(slice(1, None, 2),) * cells.ndim] = np.where(cells, indices, -1)
    labels = ndimage.maximum_filter(labels, 3)
    at = ndimage.distance_transform_edt(labels < 0, return_distances=False, return_indices=True)
    return labels[tuple(at)]


def _to_cells(nearest: Tensor, places: Tensor) -> Tensor:
    """The least exact distance from `places` to the cells that `nearest` lists at the nodes around.

    Both `places` and the result are in units of cells.
    """
    sizes = places.new_tensor(nearest.shape).long()
    around = places.new_tensor(list(product((0, 1), repeat=nearest.ndim))).long()
    nodes = torch.minimum((2 * places.detach()).long(), sizes - 2)[..., None, :] + around
    labels, indices = nearest[nodes.unbind(-1)], []
    for length in reversed(nearest.shape):
        indices.append(labels % (length // 2))
        labels = labels // (length // 2)
    return _to_each(places, torch.stack(indices[::-1], -1)).amin(-1)


def _to_near_cells(occupied: Tensor, places: Tensor, reach: int) -> Tensor:
    """Likewise to all the occupied cells within `reach` of `places` `(P, d)`."""
    steps = torch.arange(-reach, reach + 1, device=places.device)
    around, last = (
        torch.cartesian_prod(*[steps] * occupied.ndim),
        steps.new_tensor(occupied.shape) - 1,
    )
    least = []
    for part in places.split(max(1, _CELLS_AT_ONCE // len(around))):
        cells = (part.floor().long()[:, None] + around).clamp(0 * last, last)
        least.append(_to_each(part, cells).where(occupied[cells.unbind(-1)], math.inf).amin(-1))
    return torch.cat(least)


def _to_each(places: Tensor, cells: Tensor) -> Tensor:
    return ((places[..., None, :] - cells - 0.5).abs() - 0.5).relu().norm(dim=-1)
