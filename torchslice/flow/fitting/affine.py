"""The affine stages of a flow: standardized columns, then the Gaussian optimal transport map.

Between centred Gaussians of covariances S and T, the optimal (Monge) map is x ↦ A x, with

    A = S^(−1/2) (S^(1/2) T S^(1/2))^(1/2) S^(−1/2).

It matches the second moments in one step, for which sliced layers would need many. The columns are
standardized first, so that the map does not depend on their units.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.flow.fitting import samples
from torchslice.flow.transforms.stages import Rescale, Stretch
from torchslice.laws.cloud import Cloud
from torchslice.laws.moments import is_constant, moments

FLAT = 1e-5  # the slope onto a constant column: smaller lands closer, but 0 has no inverse


class Units(NamedTuple):
    source: Rescale
    target: Rescale
    sliced: Tensor  # (n,), False for the columns that are only shifted and scaled


def winsorized(cloud: Cloud) -> Cloud:
    """The cloud, with values clipped that are so far out that they would set a column's scale."""
    # At least one point lies beyond each cut, however small the cloud.
    tail = max(0.01, min(1.5 / samples.effective_size(cloud), 0.1))
    low, high = samples.quantiles(cloud, samples.grid(tail, 1 - tail, 2, cloud.points)).T
    margin = torch.where(high > low, 5 * (high - low), math.inf)
    return cloud.with_points(cloud.points.clamp(low - margin, high + margin))


def choose_units(source: Cloud, target: Cloud) -> Units:
    """Centres and scales under which no column outweighs another."""
    ends = winsorized(source), winsorized(target)
    centres, deviations = map(
        torch.stack, zip(*(moments(e, samples.UNSHARDED) for e in ends), strict=True)
    )
    spans = torch.stack([each.points.amax(0) - each.points.amin(0) for each in ends])
    constant = is_constant(centres, spans)
    own, other = deviations.masked_fill(constant, 0)
    # A column that is rarely non-zero has a tiny deviation, and would fill the slices with spikes.
    spiky = (spans[1] / other / (2 * math.sqrt(2 * math.log(target.size + 1)))).clamp(min=1)
    scales = torch.stack([other.where(constant[0], own), (own * FLAT).where(constant[1], other)])
    scales = torch.where(constant[1], scales, scales * spiky).masked_fill(constant.all(0), 1)
    return Units(Rescale(centres[0], scales[0]), Rescale(centres[1], scales[1]), ~constant[1])


def robust_units(cloud: Cloud, discrete: Tensor) -> Rescale:
    """Each column's median, and how far from it the other values typically lie.

    For a discrete column it is how far nearly all of them lie, so that its steps stay small.
    """
    centre = samples.quantiles(cloud, cloud.points.new_full((1,), 0.5))[:, 0]
    offsets = (cloud.points - centre).abs()
    elsewhere = cloud.probabilities @ (offsets > 0).double()
    levels = 1 - elsewhere * torch.where(discrete, 0.1, 0.5)
    scale = samples.quantiles(cloud.with_points(offsets), levels[:, None])[:, 0]
    return Rescale(centre, scale.masked_fill(is_constant(centre, scale), 1))


def match_covariances(source: Cloud, target: Cloud) -> Stretch:
    """The map A between Gaussians with the clouds' covariances, as its eigendecomposition."""
    s, t = samples.covariance(source), samples.covariance(target)
    variances = t.diagonal().clamp(min=1e-4)
    s = s + torch.diag(torch.where(s.diagonal() > 1e-12, 0, variances))
    # Few points underrate the thin directions, and undoing that would throw new points far.
    size = min(map(samples.effective_size, (source, target)))
    ridge = torch.diag(variances * ((len(s) / size) ** 2 + 1e-6))
    values, vectors = torch.linalg.eigh(s + ridge)
    root, inverse_root = ((vectors * values**power) @ vectors.T for power in (0.5, -0.5))
    # The singular values of a factor keep the precision that its square would lose.
    left, singular, _ = torch.linalg.svd(root @ torch.linalg.cholesky(t + ridge))
    axes, factors, _ = torch.linalg.svd(inverse_root @ left * singular.sqrt())
    return Stretch(axes.T, factors.square())
