"""Means, spreads and units of a law, over all the ranks that share it."""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice._core.numerics import has_values, safe_sqrt
from torchslice._core.shards import Shards
from torchslice.laws.cloud import Cloud, unchecked_cloud
from torchslice.laws.mixture import GaussianMixture
from torchslice.laws.reading import Law

# How far a mean may lie from 0, in standard deviations, before `origin_near` shifts the origin and
# before `is_far` holds. Each doubling costs float32 one more bit of the spread.
_FAR, _VERY_FAR = 4, 64


def total_mass(cloud: Cloud, shards: Shards) -> Tensor:
    """The sum of the raw weights over all ranks, `(..., 1)` in float64."""
    if cloud.weights is None:
        return shards.sum(cloud.points.new_full((1,), cloud.size, dtype=torch.float64))
    return shards.sum(cloud.weights.double().sum(-1, keepdim=True))


def _probabilities(cloud: Cloud, shards: Shards) -> Tensor:
    """Each local point's share of the whole law, broadcastable to `(..., N, 1)`."""
    weights = 1.0 if cloud.weights is None else cloud.weights.double()
    return (weights / total_mass(cloud, shards)).unsqueeze(-1)


def expectation(cloud: Cloud, values: Tensor, shards: Shards) -> Tensor:
    """The mean over the whole weighted law of `values` `(..., N, k)`, as `(..., k)`."""
    if cloud.weights is None and shards.group is None:
        return values.mean(-2)
    return shards.sum((_probabilities(cloud, shards).to(values.dtype) * values).sum(-2))


def mean_square(cloud: Cloud, vectors: Tensor, shards: Shards) -> Tensor:
    """E|v|² of `vectors` `(..., N, n)`."""
    if cloud.weights is None and shards.group is None:
        # One flat sum is many times faster than a sum over a short last dimension.
        return vectors.square().sum((-2, -1)) / cloud.size
    return expectation(cloud, vectors.square(), shards).sum(-1)


def second_moments(cloud: Cloud, vectors: Tensor, shards: Shards) -> Tensor:
    """E[v vᵀ] of float64 `vectors` `(..., N, n)`."""
    if cloud.weights is None and shards.group is None:
        return vectors.mT @ vectors / cloud.size
    return shards.sum((_probabilities(cloud, shards) * vectors).mT @ vectors)


def moments(law: Law, shards: Shards) -> tuple[Tensor, Tensor]:
    """Each column's mean and standard deviation, `(..., n)` in float64."""
    if isinstance(law, GaussianMixture):
        weights = law.weights.unsqueeze(-1)
        mean = (weights * law.means).sum(-2)
        within = law.covariances.diagonal(dim1=-2, dim2=-1)
        return mean, safe_sqrt((weights * (within + (law.means - mean.unsqueeze(-2)) ** 2)).sum(-2))
    points = law.points.double()
    mean = expectation(law, points, shards)
    offsets = points - mean.unsqueeze(-2)
    # The mean's own rounding would pass for spread in a constant column.
    bias = expectation(law, offsets, shards)
    return mean, safe_sqrt(expectation(law, offsets**2, shards) - bias**2)


def is_far(law: Law, shards: Shards) -> bool:
    """Whether some column's mean is so large for its spread that float32 would lose small moves.

    This waits for the device.
    """
    mean, deviation = moments(law, shards)
    return has_values(mean) and bool((mean.abs() > _VERY_FAR * deviation).any())


def origin_near(sample: Tensor) -> Tensor:
    """An origin `(..., 1, n)`: the mean of a column that lies far from 0 for its spread, else 0."""
    variance, mean = torch.var_mean(sample.detach(), -2, correction=0, keepdim=True)
    return mean * (torch.addcmul(variance, mean, mean, value=-(_FAR**-2)) < 0)


def is_constant(centre: Tensor, spread: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """Whether a column of `dtype` varies about its centre by no more than rounding."""
    return spread <= 4 * torch.finfo(dtype).eps * centre.abs()


def units(centre: Tensor, *spreads: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """Each column's unit: the first of `spreads` in which it is not constant, or else 1."""
    unit = torch.ones_like(centre)
    for spread in reversed(spreads):
        unit = torch.where(is_constant(centre, spread, dtype), unit, spread)
    return unit


def inverse_size(law: Law, shards: Shards) -> Tensor | float:
    """1/N, or Σw²/(Σw)² for weights w, which is 1 over Kish's effective size. 0 for a mixture."""
    if isinstance(law, GaussianMixture):
        return 0.0
    squares = unchecked_cloud(
        law.points, None if law.weights is None else law.weights.double() ** 2
    )
    return (total_mass(squares, shards) / total_mass(law, shards) ** 2).squeeze(-1)
