"""Exact transport, fused: project, sort, match and lift one direction at a time, in cache.

An absent argument (weights, a presorted target) is an array with no rows.
"""

from __future__ import annotations

import numpy as np

from torchslice.transport.cpu.jit import REORDER, Array, helper, kernel
from torchslice.transport.cpu.projection import (
    all_finite,
    lift,
    load_columns,
    project,
    store_columns,
)
from torchslice.transport.cpu.sort import argsort, sort


@helper
def _gather(values: Array, order: Array, out: Array) -> None:
    for rank in range(out.size):
        out[rank] = values[order[rank]]


@helper
def _fill_levels(weights: Array, row: int, order: Array, levels: Array) -> None:
    """Cumulative masses in `order`, ending at exactly 1."""
    total = 0.0
    for i in range(levels.size):
        total += weights[row, order[i]] if len(weights) else 1.0
        levels[i] = total
    for i in range(levels.size):
        levels[i] /= total


@helper
def _match_slices(
    keys: Array, order: Array, levels: Array, values: Array, target_levels: Array, work: Array
) -> float:
    """Turn `keys` into residuals from the target's slice means, and return the cost."""
    moved, gaps, one = work[0], work[1], np.uintp(1)
    atom, rank = np.uintp(0), np.uintp(0)
    while target_levels[atom] == 0:
        atom += one
    reached = total = cost = np.float64(0)
    # Which slice ends first is a coin toss, so the walk computes its way on and never branches.
    while rank < np.uintp(keys.size):
        end = min(levels[rank], target_levels[atom])
        gap = np.float64(keys[order[rank]]) - values[atom]
        part = (end - reached) * gap
        total += part
        cost += part * gap
        moved[rank], gaps[rank], reached = total, gap, end
        stays = np.uintp(target_levels[atom] < levels[rank])
        # A bit mask zeroes the total when the particle's slice ends.
        total = np.int64(np.float64(total).view(np.int64) & -np.int64(stays)).view(np.float64)
        atom += stays
        rank += one - stays
    start = 0.0
    for i in range(keys.size):
        keys[order[i]] = moved[i] / (levels[i] - start) if levels[i] > start else gaps[i]
        start = levels[i]
    return cost


@helper(fastmath=REORDER)
def _match_ranks(keys: Array, order: Array, values: Array) -> float:
    """`_match_slices` for equal sizes and weights, where rank meets rank."""
    for rank in range(keys.size):
        keys[order[rank]] -= values[rank]
    cost = np.float64(0)
    for i in range(keys.size):
        cost += np.float64(keys[i]) ** 2
    return cost / keys.size


@kernel
def exact_field(
    points: Array,
    targets: Array,
    directions: Array,
    weights: Array,
    target_weights: Array,
    target_orders: Array,
    target_values: Array,
    rows: tuple[int, int],
    span: tuple[int, int],
    work: Array,
    value_work: Array,
    field: Array,
    cost: Array,
) -> None:
    """Write the share of `field` and `cost` that the directions in `span` give to `rows`.

    Targets repeat cyclically down the rows, and weights in equal stretches. A row with a
    projection that is not finite gets NaN.
    """
    (total_rows, size, dimension), target_size = points.shape, targets.shape[1]
    ranks_meet = size == target_size and len(weights) == 0 and len(target_weights) == 0
    columns = np.empty((dimension, size), points.dtype)
    target_columns = np.empty((dimension, target_size), points.dtype)
    sums = np.empty((dimension, size), points.dtype)
    keys, order = np.empty(size, points.dtype), np.empty(size, np.uint32)
    target_keys, target_order = (
        np.empty(target_size, points.dtype),
        np.empty(target_size, np.uint32),
    )
    levels = np.empty(0 if ranks_meet else size)
    target_levels = np.empty(0 if ranks_meet else target_size)
    presorted = len(target_values) > 0
    # Equal weights have the same levels in every order.
    _fill_levels(weights[:0], 0, order, levels)
    _fill_levels(weights[:0], 0, target_order, target_levels)

    for row in range(rows[0], rows[1]):
        target_row = row % len(targets)
        load_columns(points[row], columns)
        if not presorted and (row == rows[0] or len(targets) > 1):
            load_columns(targets[target_row], target_columns)
        sums.fill(0)
        total = 0.0
        for index in range(span[0], span[1]):
            direction = directions[index]
            project(columns, 0, direction, keys)
            known, values = target_order, value_work[0, :target_size]
            if presorted:
                known, values = target_orders[target_row, index], target_values[target_row, index]
            else:
                project(target_columns, 0, direction, values)
            if not (all_finite(keys) and (presorted or all_finite(values))):
                sums.fill(np.nan)
                total = np.nan
                break
            if not presorted and len(target_weights):
                argsort(values, known, work)
                _gather(values, known, target_keys)
                values = target_keys
            elif not presorted:
                sort(value_work[0], value_work[1], target_size)
            argsort(keys, order, work)

            if ranks_meet:
                total += _match_ranks(keys, order, values)
            else:
                if len(weights):
                    _fill_levels(weights, row * len(weights) // total_rows, order, levels)
                if len(target_weights):
                    stretch = row * len(target_weights) // total_rows
                    _fill_levels(target_weights, stretch, known, target_levels)
                total += _match_slices(keys, order, levels, values, target_levels, work)
            lift(keys, direction, sums, 0)
        store_columns(sums, 1 / len(directions), field[row])
        cost[row] = total / len(directions)


@kernel
def sorted_projections(
    points: Array,
    directions: Array,
    rows: tuple[int, int],
    span: tuple[int, int],
    work: Array,
    orders: Array,
    values: Array,
) -> None:
    """Write the orders and values that `exact_field` finds, for `rows` and directions in `span`."""
    _, size, dimension = points.shape
    columns, keys = np.empty((dimension, size), points.dtype), np.empty(size, points.dtype)
    for row in range(rows[0], rows[1]):
        load_columns(points[row], columns)
        for index in range(span[0], span[1]):
            project(columns, 0, directions[index], keys)
            if all_finite(keys):
                argsort(keys, orders[row, index], work)
                _gather(keys, orders[row, index], values[row, index])
            else:
                orders[row, index].fill(0)
                values[row, index].fill(np.nan)
