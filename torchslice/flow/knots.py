"""Knots of the monotone maps that carry the rows of one sample onto those of another."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchslice.flow import splines
from torchslice.flow.samples import Sample, row_distances, slice_means

TIE = 1e-6  # standardized values closer than this move together
FINER = 3  # a column's map has this many times the knots of a layer's
LEAST_SLOPE = 0.01  # of a column's map; flat on a discrete value, it would have no inverse


def knot_count(size: float) -> int:
    """Knots for `size` points. The cube root balances bias against noise, as in a histogram."""
    return int(np.clip(round(1.3 * size ** (1 / 3)), 4, 48))


def layer_knots(
    source: Sample, target: Sample, count: int, step: float, rng: np.random.Generator
) -> Tensor:
    """Knots (2, k, count) that take each row the fraction `step` < 1 of the way."""
    grid = np.linspace(0, 1, count + 1)
    # Shifted afresh, so that successive layers do not all bend at the same quantiles.
    grid[1:-1] += rng.uniform(-0.4, 0.4) / count
    edges = (1 - np.cos(np.pi * grid)) / 2  # finer in the tails
    x, y = source.slice_means(edges), target.slice_means(edges)
    groups = np.cumsum(np.diff(x, prepend=-np.inf) > TIE) - 1
    sizes = np.bincount(groups)
    x, y = ((np.bincount(groups, v.ravel()) / sizes)[groups].reshape(v.shape) for v in (x, y))
    apart = x + 1e-3 * TIE * np.arange(count)
    return torch.from_numpy(np.stack([apart, apart + step * (y - x)]))


def identity_knots(rows: int, count: int) -> Tensor:
    return torch.arange(FINER * count, dtype=torch.float64, device="cpu").repeat(2, rows, 1)


def map_rows(knots: Tensor, sample: Sample) -> Sample:
    return sample.at(splines.evaluate(splines.tabulate(knots), sample.values))


def close_knots(source: Sample, target: Sample, count: int) -> Tensor:
    """Knots (2, n, J) that match each row closely, through gaps, atoms and long tails."""
    knots = identity_knots(len(source.values), count)
    count = knots.shape[-1]
    rows = zip(*source.sorted(), *target.sorted(), strict=True)
    for row, (x, x_levels, y, y_levels) in enumerate(rows):
        # Tied points share one image: the mean of the target over their joint mass.
        first = np.flatnonzero(np.diff(x, prepend=-np.inf) > 1e-3 * TIE)
        edges, kept = np.unique(x_levels[first].clip(max=1 - 1e-7).round(7), return_index=True)
        x, y = x[first[kept]], slice_means(y, y_levels, np.append(edges, 1))
        if len(x) == 1:
            knots[1, row] += y[0] - x[0]
            continue
        # Even steps along the quantile-quantile curve put knots on its jumps as well.
        u, v = np.arcsinh(x), np.arcsinh(np.maximum.accumulate(y))
        stops = np.linspace(u[0] + v[0], u[-1] + v[-1], count)
        u, v = np.interp(stops, u + v, u), np.interp(stops, u + v, v)
        x, y = np.sinh(u), np.sinh(v)
        lift = np.cumsum(np.append(0, (LEAST_SLOPE * np.diff(u) - np.diff(y)).clip(min=0)))
        apart = 1e-3 * TIE * np.arange(count)
        knots[:, row] = torch.from_numpy(np.stack([x, y + lift - lift[count // 2]]) + apart)
    return knots


def plain_knots(source: Sample, target: Sample, count: int, rng: np.random.Generator) -> Tensor:
    """Like `close_knots`, but no more intricate than sampling noise justifies.

    A density pays for every wiggle that a map has copied from its sample.
    """
    knots = close_knots(source, target, count)
    noise = 1.5 * min(source.effective_size, target.effective_size) ** -0.5
    allowed = (noise + 0.01) * target.deviation() * torch.from_numpy(~target.discrete())
    smooth = layer_knots(source, target, count, 1 - LEAST_SLOPE, rng)
    # More knots on the tail, where the slope is 1 anyway, make the rows equally long.
    tail = smooth[..., -1:] + 1e-3 * torch.arange(1, knots.shape[-1] - count + 1, device="cpu")
    for candidate in torch.cat([smooth, tail], -1), identity_knots(len(allowed), count):
        enough = row_distances(map_rows(candidate, source), target) < allowed
        knots = torch.where(enough[:, None], candidate, knots)
    return knots
