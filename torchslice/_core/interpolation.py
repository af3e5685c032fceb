"""Multilinear interpolation on a regular grid, with a gradient in torch's deterministic mode.

A value is the sum, over the 2ᵈ corners c of its cell, of table[c] · ∏ᵢ (fᵢ if cᵢ else 1 − fᵢ),
where f is the point's place within the cell. `grid_sample` does this in one kernel, but CUDA
refuses its backward pass in deterministic mode. There, the sum is written out.
"""

from __future__ import annotations

from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import grid_sample


def multilinear(tables: Tensor, points: Tensor) -> Tensor:
    """The values `(B, C, P)` of 2-D or 3-D `tables` `(B, C, *sizes)` at `points` `(B, P, d)`.

    As in `grid_sample`, the first coordinate runs along the last axis, −1 and 1 are the first and
    last nodes, and a point outside takes the value of the nearest point inside.
    """
    batch, count, dimension = points.shape
    if not points.is_cpu and torch.are_deterministic_algorithms_enabled():
        return _sum_over_corners(tables, points)
    grid = points.reshape(batch, *[1] * (dimension - 1), count, dimension)
    return grid_sample(tables, grid, padding_mode="border", align_corners=True).flatten(2)


def _sum_over_corners(tables: Tensor, points: Tensor) -> Tensor:
    stride, sides = 1, []
    for coordinate, size in zip(points.unbind(-1), reversed(tables.shape[2:]), strict=True):
        place = (coordinate + 1) / 2 * (size - 1)
        # Like `grid_sample`, it has no slope on the border itself.
        inside = (place > 0) & (place < size - 1)
        place = torch.where(inside, place, place.detach().clamp(0, size - 1))
        cell = place.detach().long().clamp(0, size - 2)
        fraction = place - cell
        sides.append([(cell * stride, 1 - fraction), ((cell + 1) * stride, fraction)])
        stride *= size
    nodes, total = tables.flatten(2), tables.new_zeros(())
    for (index, weight), *others in product(*sides):
        for offset, share in others:
            index, weight = index + offset, weight * share
        values = nodes.gather(2, index[:, None].expand(-1, nodes.shape[1], -1))
        total = total + values * weight[:, None]
    return total
