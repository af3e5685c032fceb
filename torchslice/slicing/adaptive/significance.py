"""Whether two centred samples differ along a direction: a test of the Epps–Singleton kind.

It compares the empirical characteristic functions of the standardized projections p. With the
features φ(p) = (cos ωp, sin ωp) at a few frequencies ω, their pooled covariance C, and the
difference d of their means in samples of N and M points,

    χ² = dᵀ C⁻¹ d / (1/N + 1/M).

If the laws agree, this has the chi-squared law with one degree of freedom for each feature. The
features are bounded, so that holds for heavy tails, clusters and ties too. The noise of W₂ itself
depends on all three, so no one threshold would serve it.

Centring each sample on its own mean adds noise of its own, which matters where the laws have sharp
clusters. By the delta method, C is then the covariance of φ(p) − E[φ′] p.

A direction must not have been chosen on the points that test it.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.slicing.adaptive.samples import Pair

# The frequencies are this one, in inverse deviations, and its doublings. More of them would see
# finer detail, and each takes a little power from the others.
_LOWEST, _FREQUENCIES = 0.75, 3
# Chance passes this in about 1 test of 10,000. A search makes about fifty.
SIGNIFICANT = 30.0


def chi_squared(laws: Pair, directions: Tensor, partners: list[Tensor] | None = None) -> Tensor:
    """The statistic `(..., L)` for each of `directions` `(..., L, n)`, and 0 for a row of zeros.

    `partners` holds further values `(..., L, N)` of each law's points, of a size of about 1. One
    more feature then compares how the projections vary with them.
    """
    sizes = laws[0].size, laws[1].size
    share = sizes[0] / (sizes[0] + sizes[1])

    def pooled(values: list[Tensor]) -> Tensor:
        return torch.lerp(laws[1].average(values[1]), laws[0].average(values[0]), share)

    def angles(rows: Tensor) -> list[Tensor]:
        values = [law.project(rows) for law in laws]
        centre = pooled(values)
        values = [each - centre for each in values]
        deviation = pooled([each.square() for each in values]).sqrt()
        return [each * (_LOWEST / deviation.clamp_min(1e-30)) for each in values]

    waves = [[(each * 2**k) for k in range(_FREQUENCIES)] for each in angles(directions)]
    features = [[f(wave) for wave in each for f in (torch.sin, torch.cos)] for each in waves]
    sines = [each[0] for each in features]
    centres = [pooled(list(pair)) for pair in zip(*features, strict=True)]
    # The derivative of each sine is its cosine, and of each cosine is minus its sine.
    slopes = [2 ** (k // 2) * (-1) ** k * centres[k ^ 1] for k in range(len(centres))]
    for each, own in zip(features, waves, strict=True):
        each[:] = [phi.addcmul(s, own[0], value=-1) for phi, s in zip(each, slopes, strict=True)]
    if partners is not None:
        for each, sine, other in zip(features, sines, partners, strict=True):
            each.append((sine - centres[0]) * other.tanh())

    means, squares = [], []
    for law, each in zip(laws, features, strict=True):
        phi = torch.stack(each, -2)
        weighted = phi if law.masses is None else phi * law.masses[..., None, None, :]
        count = phi.shape[-1] if law.masses is None else 1
        means.append(weighted.sum(-1, keepdim=True).double() / count)
        squares.append((weighted @ phi.mT).double() / count)
    weight = share.double().unsqueeze(-1)
    mean = torch.lerp(means[1], means[0], weight)
    covariance = torch.lerp(squares[1], squares[0], weight) - mean @ mean.mT
    # Features of a projection with few values depend on one another.
    ridge = 1e-3 * torch.eye(mean.shape[-2], dtype=mean.dtype, device=mean.device)
    factor = torch.linalg.cholesky_ex(covariance + ridge).L
    scores = torch.linalg.solve_triangular(factor, means[0] - means[1], upper=False)
    return scores.square().sum((-2, -1)) * (sizes[1] * share).squeeze(-1)


def shift_score(laws: Pair, directions: Tensor, shift: Tensor) -> Tensor:
    """Welch's t² `(..., L, 1)` for the `shift` between the laws' means, on the scale of χ²."""
    noise = sum(law.average(law.project(directions).square()) / law.size for law in laws)
    # With one degree of freedom, chance passes 0.6 χ² about as rarely as it passes χ² with seven.
    return (directions @ shift.mT).square() / (0.6 * noise + 1e-30)
