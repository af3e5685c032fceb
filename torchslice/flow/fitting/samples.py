"""Subsamples and order statistics of the weighted clouds in a fit.

Such a cloud has float64 points (N, n) in random order and positive weights, so any run of its rows
is a fair subsample. Random numbers come from a generator on the CPU, so that a seed means the same
on every device.
"""

from __future__ import annotations

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchslice._core.numerics import safe_sqrt
from torchslice._core.shards import Shards
from torchslice.laws.cloud import Cloud, unchecked_cloud
from torchslice.laws.moments import expectation, inverse_size, second_moments
from torchslice.transport import ops, ranked
from torchslice.transport.levels import holder, pick
from torchslice.transport.problem import SlicedProblem
from torchslice.transport.slices import sample_slices

UNSHARDED = Shards()  # a fit runs in one process
FEW_COPIES = 0.98  # the share of distinct rows above which merging copies is not worth its time


def normal(like: Tensor, generator: Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu").to(like)


def uniform(like: Tensor, generator: Generator) -> Tensor:
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device="cpu").to(like)


def permutation(count: int, generator: Generator) -> Tensor:
    return torch.randperm(count, generator=generator, device="cpu")


def take(cloud: Cloud, rows: slice | Tensor) -> Cloud:
    weights = None if cloud.weights is None else cloud.weights[rows]
    return unchecked_cloud(cloud.points[rows], weights)


def head(cloud: Cloud, count: int) -> Cloud:
    return take(cloud, slice(count))


def columns(cloud: Cloud, index: slice | Tensor) -> Cloud:
    return cloud.with_points(cloud.points[:, index])


def resampled(cloud: Cloud, count: int, generator: Generator) -> Tensor:
    """The rows of `count` equally weighted points, by systematic resampling."""
    running = cloud.probabilities.cumsum(0)
    steps = torch.arange(count, device=running.device) + uniform(running[0], generator)
    return torch.searchsorted(running[:-1], steps / count)


def effective_size(cloud: Cloud) -> float:
    """Kish's effective sample size, (Σ w)² / Σ w²."""
    return cloud.size if cloud.weights is None else 1 / float(inverse_size(cloud, UNSHARDED))


def covariance(cloud: Cloud) -> Tensor:
    return second_moments(
        cloud, cloud.points - expectation(cloud, cloud.points, UNSHARDED), UNSHARDED
    )


def row_orders(rows: Tensor) -> Tensor:
    """The order of each of `rows` (k, N), from the kernel where there is one."""
    order = ops.projected_order if rows.is_cpu else ranked.projected_order
    return order(rows[..., None], rows.new_ones(1, 1))[:, 0].long()


def sort_columns(cloud: Cloud) -> tuple[Tensor, Tensor]:
    """Each column in order (n, N), and the mass before each point and after the last.

    With equal weights the levels are a single row (1, N + 1).
    """
    rows = cloud.points.T.contiguous()
    order = row_orders(rows)
    if cloud.weights is None:
        return rows.gather(1, order), grid(0, 1, cloud.size + 1, rows)[None]
    return rows.gather(1, order), ranked.ordered_levels(cloud.weights[None], order[None])[0]


def quantiles(cloud: Cloud, levels: Tensor) -> Tensor:
    """Each column's values (n, Q) at `levels`, which are (Q,) or (n, Q)."""
    values, running = sort_columns(cloud)
    return pick(values, holder(running, levels))


def slice_means(cloud: Cloud, edges: Tensor) -> Tensor:
    """The mean of each column's quantile function between consecutive `edges` (1 or n, E)."""
    values, levels = sort_columns(cloud)
    return sample_slices(edges, levels, values)[0]


def column_distances(a: Cloud, b: Cloud) -> Tensor:
    """The exact 1-D W₂ between matching columns, (n,)."""
    a, b = (each.with_points(each.points.T[..., None].contiguous()) for each in (a, b))
    problem = SlicedProblem(a, b, bins=None, backend="auto", shards=UNSHARDED)
    return safe_sqrt(problem(a.points, a.points.new_ones(1, 1))[1])


def ties(values: Tensor, within: float = 0.0) -> tuple[Tensor, Tensor]:
    """For each entry of sorted rows, where its run of equal values starts, and where it ends."""
    steps, places = values.diff() > within, torch.arange(1, values.shape[1], device=values.device)
    size = values.shape[1]
    first = pad(places * steps, (1, 0)).cummax(1).values
    last = pad(torch.where(steps, places, size), (0, 1), value=size).flip(1).cummin(1).values
    return first, last.flip(1)


def spacing(values: Tensor, first: Tensor, last: Tensor, alone: Tensor | float) -> Tensor:
    """For each entry of sorted rows, the gap to the nearest other value, or `alone` if none."""
    padded = torch.cat([values[:, :1] - torch.inf, values, values[:, :1] + torch.inf], 1)
    gaps = torch.minimum(values - padded.gather(1, first), padded.gather(1, last + 1) - values)
    return torch.where(gaps.isinf(), alone, gaps)


def is_discrete(cloud: Cloud) -> Tensor:
    """For each column, whether two different points often share their value."""
    values, levels = sort_columns(cloud)
    levels = levels.expand(len(values), -1)
    first, last = ties(values)
    masses = levels.diff()
    shared = (masses * (levels.gather(1, last) - levels.gather(1, first) - masses)).sum(1)
    return (shared > 0.02) | (values[:, 0] == values[:, -1])


def without_copies(cloud: Cloud) -> Cloud:
    """Copies of a row as one heavier point, or `cloud` itself if it has few. The order is lost.

    A held-out copy of a fitted row would reward a spike on that row. Rows that are equal only
    through rounding stay apart: they come with many more that agree in just some columns.
    """
    values = int((sort_columns(cloud)[0].diff() > 0).sum(1).max()) + 1
    if cloud.dimension == 1 or values > FEW_COPIES * cloud.size or is_discrete(cloud).all():
        return cloud
    rows, index = cloud.points.unique(dim=0, return_inverse=True)
    if len(rows) > min(FEW_COPIES * cloud.size, 1.5 * values):
        return cloud
    masses = cloud.probabilities.double()
    return unchecked_cloud(rows, masses.new_zeros(len(rows)).index_add(0, index, masses))


def interpolate(at: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Piecewise linear interpolation of each row's points (x, y), whose x does not decrease."""
    cell = holder(x, at)
    low, high = pick(x, cell), pick(x, cell + 1)
    share = ((at - low) / (high - low).clamp(min=1e-300)).clamp(0, 1)
    return torch.lerp(pick(y, cell), pick(y, cell + 1), share)


def grid(low: float, high: float, count: int, like: Tensor) -> Tensor:
    return torch.linspace(low, high, count, dtype=like.dtype, device=like.device)
