"""The Schrödinger bridge between two Gaussians, in units where the noise has covariance I.

From x ~ N(m, X), the least-energy feedback ends in y ~ N(μ + S (x − m), S). For y to have the
covariance Σ = L Lᵀ, the slope S must solve the Riccati equation S X S + S = Σ, so

    S = L Y Lᵀ,    Y = 2 (I + (I + 4 M)^½)⁻¹,    M = Lᵀ X L.

By Girsanov's theorem the energy is twice the relative entropy to the uncontrolled process:

    |μ − m|² + tr(X + Σ − 2 S X) − n − log det S.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.control.linalg import symmetrized


def _roots(values: Tensor) -> Tensor:
    return 2 / (1 + (1 + 4 * values.clamp_min(0)).sqrt())


def bridge_precision(source: Tensor, target: Tensor) -> Tensor:
    """S⁻¹, from the two covariances. The source's may be singular."""
    factor = torch.linalg.cholesky(target)
    values, vectors = torch.linalg.eigh(factor.mT @ source @ factor)
    half = torch.linalg.solve_triangular(factor.mT, vectors, upper=True)
    return symmetrized(half / _roots(values).unsqueeze(-2) @ half.mT)


def bridge_energy(shift: Tensor, source: Tensor, target: Tensor) -> Tensor:
    """The energy, from μ − m and the two covariances."""
    factor = torch.linalg.cholesky(target)
    values = torch.linalg.eigvalsh(factor.mT @ source @ factor)
    roots, diagonal = _roots(values), factor.diagonal(dim1=-2, dim2=-1)
    spreads = (source + target).diagonal(dim1=-2, dim2=-1) - 2 * roots * values
    return (shift.square() + spreads - 1 - roots.log() - 2 * diagonal.log()).sum(-1)
