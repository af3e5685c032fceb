"""The Riccati recursion in information form, which solves a Newton step of multiple shooting.

Each piece of a path couples only the unknowns sₖ and sₖ₊₁ at its two ends, so the Hessian is block
tridiagonal, with the blocks Dₖ on its diagonal and Oₖ below them. Eliminating the knots from the
last to the first leaves the Hessian of the cost-to-go,

    Pₖ = Dₖ − Oₖᵀ Pₖ₊₁⁻¹ Oₖ.

That is a block Cholesky factorization. Its work is linear in the knots, it never multiplies the
transitions of an unstable plant together, and it succeeds only if the Hessian is positive definite.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular


class Riccati(NamedTuple):
    """The factors of R rows' Hessians, with the knots first."""

    roots: Tensor  # (K + 1, R, d, d): Lₖ, where Pₖ = Lₖ Lₖᵀ
    couplings: Tensor  # (K, R, d, d): Lₖ₊₁⁻¹ Oₖ
    is_definite: Tensor  # (R,)

    @classmethod
    def of(cls, diagonal: Tensor, below: Tensor) -> Riccati:
        """From the blocks `(R, K + 1, d, d)` and `(R, K, d, d)`."""
        factors, couplings = [torch.linalg.cholesky_ex(diagonal[:, -1])], []
        for own, mixed in zip(diagonal.unbind(1)[-2::-1], below.unbind(1)[::-1], strict=True):
            couplings.append(solve_triangular(factors[-1].L, mixed, upper=False))
            cost = torch.baddbmm(own, couplings[-1].mT, couplings[-1], alpha=-1)
            factors.append(torch.linalg.cholesky_ex(cost))
        roots, failures = (torch.stack(each[::-1]) for each in zip(*factors, strict=True))
        return cls(roots, torch.stack(couplings[::-1]), (failures == 0).all(0))

    def rows(self, rows: Tensor) -> Riccati:
        return Riccati(self.roots[:, rows], self.couplings[:, rows], self.is_definite[rows])

    def put(self, rows: Tensor, other: Riccati) -> None:
        self.roots[:, rows], self.couplings[:, rows], self.is_definite[rows] = other

    def solve(self, right: Tensor) -> Tensor:
        """The inverse of the Hessian times `right` `(R, K + 1, d)`: back in time, then forward."""
        roots, couplings = self.roots.unbind(), self.couplings.unbind()
        columns = right[..., None].unbind(1)
        pulls = [solve_triangular(roots[-1], columns[-1], upper=False)]
        for k in reversed(range(len(couplings))):
            pull = torch.baddbmm(columns[k], couplings[k].mT, pulls[-1], alpha=-1)
            pulls.append(solve_triangular(roots[k], pull, upper=False))
        steps = [solve_triangular(roots[0].mT, pulls.pop(), upper=True)]
        for root, coupling in zip(roots[1:], couplings, strict=True):
            pull = torch.baddbmm(pulls.pop(), coupling, steps[-1], alpha=-1)
            steps.append(solve_triangular(root.mT, pull, upper=True))
        return torch.stack(steps, 1)[..., 0]
