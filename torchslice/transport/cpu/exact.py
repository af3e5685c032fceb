"""Run the exact kernels on tensors: share out the work, and project with BLAS in high dimension."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchslice.transport.blocks import direction_blocks
from torchslice.transport.cpu import exact_kernels
from torchslice.transport.cpu.arrays import (
    BLAS_DIMENSION,
    as_array,
    as_rows,
    row_wise,
    weight_array,
)
from torchslice.transport.cpu.sort import workspace
from torchslice.transport.cpu.threads import run_parallel, share_out


def _blas_blocks(points: Tensor, directions: Tensor, size: int) -> list[slice]:
    unit = torch.get_num_threads() if len(points) == 1 else 1
    return direction_blocks(len(directions), len(points) * size, points.device, unit)


def exact_field(
    points: Tensor,
    target: Tensor,
    directions: Tensor,
    weights: Tensor | None,
    target_weights: Tensor | None,
    target_order: Tensor | None,
    target_values: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The field `(B, N, n)` and the squared distance `(B,)`."""
    (batch, size, dimension), count = points.shape, len(directions)
    longest = max(size, target.shape[1])
    if dimension >= BLAS_DIMENSION:
        field, cost = points.new_zeros(points.shape), points.new_zeros(batch)
        for block in _blas_blocks(points, directions, longest):
            some = directions[block]
            order = values = None
            if target_order is None or target_values is None:
                rows = as_rows(target, some)
            else:
                order, values = row_wise(target_order, block), row_wise(target_values, block)
                rows = values.mT
            axis, masses = points.new_ones(1, 1), (weights, target_weights)
            residuals, costs = exact_field(
                as_rows(points, some), rows, axis, *masses, order, values
            )
            field.baddbmm_(
                residuals.view(batch, -1, size).mT, some.expand(batch, -1, -1), alpha=1 / count
            )
            cost += costs.view(batch, -1).sum(1) / count
        return field, cost

    tasks = share_out(batch, count, longest)
    parts = len({span for _, span in tasks})
    inputs = as_array(points), as_array(target), as_array(directions)
    if target_order is None or target_values is None:
        known = np.empty((0, 0, 0), np.uint32), np.empty((0, 0, 0), inputs[0].dtype)
    else:
        known = as_array(target_order).view(np.uint32), as_array(target_values)
    arguments = *inputs, weight_array(weights), weight_array(target_weights), *known
    fields = [torch.empty(points.shape, dtype=points.dtype, device="cpu") for _ in range(parts)]
    outputs, totals = [part.numpy() for part in fields], np.empty((parts, batch))

    def task(index: int) -> None:
        work = workspace(longest, np.float64), workspace(target.shape[1], inputs[0].dtype)
        out = outputs[index % parts], totals[index % parts]
        exact_kernels.exact_field(*arguments, *tasks[index], *work, *out)

    run_parallel(task, len(tasks))
    for part in outputs[1:]:
        outputs[0] += part
    return fields[0], torch.from_numpy(totals.sum(0)).to(points.dtype)


def sorted_projections(points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """The projections' int32 order, ties by index, and their sorted values, both `(B, L, N)`."""
    (batch, size, dimension), count = points.shape, len(directions)
    orders = points.new_empty(batch, count, size, dtype=torch.int32)
    values = points.new_empty(batch, count, size)
    if dimension >= BLAS_DIMENSION:
        for block in _blas_blocks(points, directions, size):
            rows = sorted_projections(as_rows(points, directions[block]), points.new_ones(1, 1))
            orders[:, block], values[:, block] = (each.view(batch, -1, size) for each in rows)
        return orders, values

    tasks = share_out(batch, count, size)
    inputs = as_array(points), as_array(directions)
    out = orders.numpy().view(np.uint32), values.numpy()

    def task(index: int) -> None:
        exact_kernels.sorted_projections(*inputs, *tasks[index], workspace(size, np.float64), *out)

    run_parallel(task, len(tasks))
    return orders, values
