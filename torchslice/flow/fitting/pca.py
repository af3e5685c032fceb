"""Probabilistic principal component analysis (PPCA), which whitens wide data.

With the leading k eigenvectors U and eigenvalues Λ of the covariance, the model is

    x ~ N(μ, U Λ Uᵀ + σ² (I − U Uᵀ)).

The rank k and the variance σ² maximize the held-out likelihood. A mixture in all n columns would
need n²/2 parameters for each component, so it models only the first few axes, and the rest stay
Gaussian.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.flow.fitting import samples
from torchslice.flow.fitting.mixtures import LEAST_VARIANCE
from torchslice.flow.transforms.stages import Rescale, Stretch
from torchslice.laws.cloud import Cloud
from torchslice.laws.moments import expectation

WIDE = 64  # with more columns, a mixture of full covariances is too slow and overfits
MODELLED = 24  # axes that the mixture then models; more see more structure, but need more rows


class Subspace(NamedTuple):
    """Stages after which only the coordinates along `frame` are unlike a standard normal."""

    rescale: Rescale
    stretch: Stretch
    frame: Tensor


def principal_subspace(cloud: Cloud, held: Cloud) -> Subspace:
    """Probabilistic PCA, of the rank that the held-out points bear out."""
    size = cloud.dimension
    mean = expectation(cloud, cloud.points, samples.UNSHARDED)
    scaled = (cloud.points - mean) * cloud.probabilities.sqrt()[:, None]
    if cloud.size < size:
        _, singular, axes = torch.linalg.svd(scaled, full_matrices=False)
        variances = singular.square()
    else:
        variances, vectors = torch.linalg.eigh(scaled.T @ scaled)
        variances, axes = variances.flip(0), vectors.flip(1).T
    variances = variances.clamp(min=0) + LEAST_VARIANCE

    offsets = held.points - mean
    along = held.probabilities @ (offsets @ axes.T).square()
    total = held.probabilities @ offsets.square().sum(1)
    # For each rank from 1 up: σ², and twice the held-out negative log-likelihood.
    others = size - 1 - torch.arange(len(axes), device=axes.device)
    rest = (total - along.cumsum(0)).clamp(min=0) / others.clamp(min=1) + LEAST_VARIANCE
    loss = (variances.log() + along / variances).cumsum(0) + others * (rest.log() + 1)
    modelled = min(MODELLED, cloud.size // 4)
    rank = modelled + int(loss[modelled - 1 :].argmin())

    noise = (rest[rank - 1] if rank < size else variances[-1]).sqrt()
    # The modelled axes keep their proportions, so that clusters are sought along the longest first.
    deviations = variances[:rank].sqrt()
    deviations[:modelled] = variances[:modelled].mean().sqrt()
    stretch = Stretch(axes[:rank], noise / deviations)
    return Subspace(Rescale(mean, noise.expand(size)), stretch, axes[:modelled])
