"""The sliced field and distance between two Gaussian laws, in closed form.

Both project on a direction θ to 1-D Gaussians, with the variances a = θᵀΣθ and b = θᵀΣ₁θ, and the
optimal map between those is affine. With ⟨·⟩ the mean over the sphere,

    g(x) = (m − m₁)/n − H (x − m),        H = ⟨(√(b/a) − 1) θθᵀ⟩,
    r² = |m − m₁|²/n + V,                 V = ⟨(√a − √b)²⟩.

`sphere` computes H and V by quadrature, so no direction is sampled.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor
from torch.distributions import MultivariateNormal

from torchslice._core.numerics import safe_divide, safe_sqrt
from torchslice._core.pickling import Stored
from torchslice.gaussian.pair import read_gaussians
from torchslice.gaussian.sphere import sphere_integrals


@dataclass(frozen=True, eq=False)
class GaussianDiscrepancy(Stored):
    """The sliced field from N(m, Σ) to N(m₁, Σ₁), which is g(x) = (m − m₁)/n − H (x − m).

    Attributes:
        matrix: H(Σ), the mean of (√(θᵀΣ₁θ / θᵀΣθ) − 1) θθᵀ over the sphere, `(..., n, n)`.
        squared_distance: r² = |m − m₁|²/n + V(Σ), `(...)`.
        dissipation: D = |m − m₁|²/n² + tr(HΣH), `(...)`.
    """

    matrix: Tensor
    squared_distance: Tensor
    dissipation: Tensor

    @property
    def distance(self) -> Tensor:
        """r = SW₂, with gradient 0 where it is 0."""
        return safe_sqrt(self.squared_distance)

    @property
    def consistency(self) -> Tensor:
        """χ = nD/r², and 1 where r = 0."""
        return safe_divide(self.matrix.shape[-1] * self.dissipation, self.squared_distance, 1.0)


def discrepancy(source: MultivariateNormal, target: MultivariateNormal) -> GaussianDiscrepancy:
    """The sliced discrepancy over all directions, to about ten digits. Batch shapes broadcast.

    >>> import torch
    >>> narrow = MultivariateNormal(torch.zeros(3), torch.eye(3))
    >>> wide = MultivariateNormal(torch.zeros(3), 9 * torch.eye(3))
    >>> discrepancy(narrow, wide).distance
    tensor(2.)
    """
    start, goal, like = read_gaussians(source, target)
    start.require_sliceable("source")
    goal.require_sliceable("target")
    field = from_gaps(start.mean - goal.mean, start.covariance - goal.covariance, goal.covariance)
    return GaussianDiscrepancy(*(part.to(like) for part in vars(field).values()))


def from_gaps(gap: Tensor, excess: Tensor, target: Tensor) -> GaussianDiscrepancy:
    """The same from m − m₁, Σ − Σ₁ and Σ₁, which keeps its digits however near the target."""
    n = gap.shape[-1]
    matrix, shape_distance = sphere_integrals(excess, target)
    shift = gap.square().sum(-1) / n
    spread = (matrix @ (target + excess) * matrix).sum((-2, -1))
    return GaussianDiscrepancy(matrix, shift + shape_distance, shift / n + spread.abs())
