"""Small matrices whose coordinates may differ in scale by many decades.

A Gramian's entries carry the units of the states, so its condition number says little. Everything
here first scales the matrix to a unit diagonal (Jacobi equilibration), which makes ranks and
inverses independent of those units.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice._core.devices import send

# Below this eigenvalue of the unit-diagonal matrix, its inverse keeps under four digits.
_SINGULAR = 1e-12
_POLAR_ITERATIONS = 30  # a cap; with scaling, Newton's iteration needs about ten
# An eigenvalue below this fraction of the largest is taken to be 0.
_ROUNDING = 1e-14


def apply(matrix: Tensor, rows: Tensor) -> Tensor:
    """The matrix times each row, in float64 on the rows' device."""
    return rows.double() @ send(matrix, rows.device).mT


def each_times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each small matrix `(..., a, b)` times its own vector `(..., b)`."""
    return (matrices * vectors.unsqueeze(-2)).sum(-1)


def bordered(matrix: Tensor, columns: Tensor, corner: float = 0.0) -> Tensor:
    """[[matrix, columns], [0, corner I]]: the dynamics of a state joined by constants."""
    size, extra = matrix.shape[-1], columns.shape[-1]
    below = corner * torch.eye(size + extra, dtype=matrix.dtype, device=matrix.device)[size:]
    return torch.cat(
        [torch.cat([matrix, columns], -1), below.expand(*matrix.shape[:-2], -1, -1)], -2
    )


def symmetrized(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def _equilibrated(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return (D⁻¹ M D⁻¹, diag D), with a unit diagonal wherever M's is positive."""
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
    scale = torch.where(diagonal > 0, diagonal, 1.0).sqrt()
    return matrix / scale[..., :, None] / scale[..., None, :], scale


def is_singular(matrix: Tensor) -> Tensor:
    """Whether each symmetric (..., n, n) matrix fails to be positive definite, in any units."""
    return torch.linalg.eigvalsh(_equilibrated(matrix.detach())[0])[..., 0] < _SINGULAR


def weakest_direction(matrix: Tensor) -> str:
    """Spell out the unit vector v that a singular (n, n) matrix sends to zero."""
    balanced, scale = _equilibrated(matrix.detach())
    vector = torch.linalg.eigh(balanced).eigenvectors[:, 0]
    vector = torch.where(vector.abs() > 1e-9, vector, 0.0) / scale
    vector = vector / vector[vector.abs().argmax()]
    return (
        "(" + ", ".join(f"{entry + 0.0:.3g}" for entry in (vector / vector.norm()).tolist()) + ")"
    )


def null_coordinates(matrix: Tensor) -> list[int]:
    """The coordinates that take part in the null space of any of the semidefinite matrices."""
    values, vectors = torch.linalg.eigh(_equilibrated(matrix.detach())[0])
    shares = (vectors.square() * (values < _SINGULAR).unsqueeze(-2)).sum(-1)
    return (shares.reshape(-1, matrix.shape[-1]).amax(0) > 1e-4).nonzero()[:, 0].tolist()


def square_root(matrix: Tensor) -> Tensor:
    """A factor R with R Rᵀ = M, for a semidefinite M. It is symmetric on a unit diagonal."""
    balanced, scale = _equilibrated(matrix)
    values, vectors = torch.linalg.eigh(balanced)
    return scale[..., None] * (vectors * values.clamp_min(0).sqrt().unsqueeze(-2) @ vectors.mT)


def solve_positive(matrix: Tensor, right: Tensor) -> Tensor:
    """M⁻¹ R for a positive definite M."""
    balanced, scale = _equilibrated(matrix)
    return torch.linalg.solve(balanced, right / scale[..., None]) / scale[..., None]


def pseudo_inverse(matrix: Tensor) -> Tensor:
    """P such that M P r is the point of M's range nearest to r, for a semidefinite M.

    The rank is judged on a unit diagonal, so small entries that are accurate count in full.
    """
    balanced, scale = _equilibrated(matrix.detach())
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(balanced))
    lost = (values < _ROUNDING * values[..., :1]) | (values <= 0)
    basis = (vectors / scale[..., None]).masked_fill(lost[..., None, :], 0)
    coordinates = basis.mT
    if lost.any():
        beyond = torch.linalg.qr(vectors * scale[..., None]).Q * lost[..., None, :]
        coordinates = coordinates - coordinates @ beyond @ beyond.mT
    inner = basis.mT @ matrix @ basis + lost.to(matrix).diag_embed()
    return basis @ torch.linalg.solve(inner, coordinates)


def polar_factor(matrix: Tensor) -> Tensor:
    """The orthogonal Q of an invertible M = PQ, by Newton's iteration.

    Unlike an SVD, the iteration has finite derivatives at repeated singular values.
    """
    for _ in range(_POLAR_ITERATIONS):
        inverse = torch.linalg.inv(matrix).mT
        ratio = torch.linalg.matrix_norm(inverse) / torch.linalg.matrix_norm(matrix)
        balance = ratio.detach().sqrt()[..., None, None]
        previous, matrix = matrix, (balance * matrix + inverse / balance) / 2
        if (matrix - previous).abs().max() < 1e-13:
            break
    return matrix


def inverse_sqrt(matrix: Tensor) -> Tensor:
    """The symmetric M^(−1/2) of a positive definite (..., n, n) matrix.

    It is computed as a rotation of the inverse Cholesky factor, so L M Lᵀ = I holds to rounding
    even when M's eigenvalues span more decades than float64 has digits.

    >>> inverse_sqrt(torch.tensor([[4.0, 0.0], [0.0, 0.25]], dtype=torch.float64)).diagonal()
    tensor([0.5000, 2.0000], dtype=torch.float64)
    """
    factor = torch.linalg.cholesky(matrix)
    root = torch.linalg.solve_triangular(factor, polar_factor(factor), upper=False, left=False)
    # Rounding scales with the column, so of two mirrored entries keep the smaller column's.
    sizes = root.detach().norm(dim=-2, keepdim=True)
    return torch.where(sizes <= sizes.mT, root, root.mT)


def growth_rate(magnitudes: Tensor) -> Tensor:
    """The spectral radius of |A|: a bound on how fast Φ changes, whatever the states' units."""
    return torch.linalg.eigvals(magnitudes.detach()).abs().amax(-1)
