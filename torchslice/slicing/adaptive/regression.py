"""How the rest of the space depends on a known subspace, differently in two laws.

Split a whitened point into u, within the subspace, and z, outside it. Take random Fourier features
φ(u), with pooled covariance C, and write Δ for a mean in the first law less that in the second. If
the laws differ only within the subspace, then

    D = Δ E[φ(u) zᵀ] = 0.

A subspace that is tilted by δ from the true one has D ≈ J δ, where J = Δ E[∇φ(u) − φ(u) uᵀ]. So
`tilt` is a Gauss–Newton step of the generalized method of moments,

    δ = (Jᵀ C⁻¹ J + I)⁻¹ Jᵀ C⁻¹ D,

which is the two-sample form of non-Gaussian component analysis. Sharp structure fixes a subspace
far more closely than covariances do, whose error of √(n/N) would blur it.

If the subspace lacks a direction that depends on it, that is a leading eigenvector of Dᵀ C⁻¹ D,
as in sliced inverse regression. If only its variance depends on the subspace, as on a ring, it is
an extreme eigenvector of Δ Cov[w(u), z zᵀ] for a bump w, as in directional regression.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.slicing.adaptive.samples import Pair, Sample, normalized
from torchslice.slicing.adaptive.subspace import rank_of

# The frequencies are spread evenly up to this one, in inverse deviations. Higher ones would use
# sharper structure, and need a better first guess.
_HIGHEST = 5.0
# Added to the features' variances, of which many are nearly 0.
_RIDGE = 0.01


class Regression:
    """C^(−1/2) D and C^(−1/2) J, both `(..., 2L, n)`, for whitened and centred `laws`.

    `known` is the projector on the subspace, and `random` holds L random rows.
    """

    def __init__(self, laws: Pair, known: Tensor, random: Tensor) -> None:
        count, device = random.shape[-2], random.device
        lengths = torch.arange(1, count + 1, device=device).unsqueeze(-1) * (_HIGHEST / count)
        self._waves = waves = normalized(random @ known, 1e-6) * lengths
        self._known = known
        products, slopes, covariances = [], [], []
        for law in laws:
            features = self._features(law)
            means = law.average(features)
            sines, cosines = means.double().chunk(2, -2)
            features = features - means
            weighted = (
                features / features.shape[-1]
                if law.masses is None
                else features * law.masses.unsqueeze(-2)
            )
            products.append((weighted @ law.points).double())
            covariances.append((weighted @ features.mT).double())
            slopes.append(torch.cat([cosines * waves, -sines * waves], -2))
        ridge = _RIDGE * torch.eye(2 * count, dtype=known.dtype, device=device)
        self._factor = factor = torch.linalg.cholesky_ex(covariances[0] + covariances[1] + ridge).L
        product = torch.linalg.solve_triangular(factor, products[0] - products[1], upper=False)
        slope = torch.linalg.solve_triangular(factor, slopes[0] - slopes[1], upper=False)
        within = product @ known
        self.dependence, self.jacobian = product - within, slope - within

    def _features(self, law: Sample) -> Tensor:
        angles = law.project(self._waves)
        return torch.cat([angles.sin(), angles.cos()], -2)

    def predictions(self, laws: Pair, rows: Tensor) -> list[Tensor]:
        """For each row v, the function of u that vᵀz follows most differently, at these points."""
        best = normalized(rows @ self.dependence.mT)
        slopes = torch.linalg.solve_triangular(self._factor, best, upper=False, left=False)
        values = [slopes.to(law.points.dtype) @ self._features(law) for law in laws]
        return [each - law.average(each) for law, each in zip(laws, values, strict=True)]

    def spread(self, laws: Pair) -> Tensor:
        """Δ Cov[w(u), z zᵀ] `(..., n, n)`, where w(u) = exp(−|u|²/r) in r dimensions."""
        known, ends = self._known, []
        rank = rank_of(known).clamp_min(1)[..., None, None]
        for law in laws:
            squares = law.project(known).square().sum(-2, keepdim=True)
            bump = (squares / -rank.to(squares.dtype)).exp()
            ends.append(law.correlate((bump - law.average(bump)) * law.points.mT).double())
        gap = ends[0] - ends[1]
        gap = gap - known @ gap
        return gap - gap @ known

    def tilt(self) -> Tensor:
        """δ `(..., n, n)`. A row v of the subspace should be v − v δ."""
        jacobian = self.jacobian
        # By the push-through identity, the system has a row for each feature, not each dimension.
        gram = jacobian @ jacobian.mT
        gram = gram + torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        factor = torch.linalg.cholesky_ex(gram).L
        left, right = (
            torch.linalg.solve_triangular(factor, each, upper=False)
            for each in (jacobian, self.dependence)
        )
        return left.mT @ right
