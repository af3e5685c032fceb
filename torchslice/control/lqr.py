"""The gains of linear-quadratic regulators (LQR). Every solver and policy that needs one asks here.

With a cost on the input alone and a constraint on the final state, the Riccati equation has a
solution in terms of the controllability Gramian W of the time that remains, and the feedback is

    u = Bᵀ Φᵀ W⁻¹ (goal − Φ x).

That is `least_energy_gain`. With a cost on the state too, there is no such closed form, and
`riccati_step` takes the discrete Riccati recursion one step back in time.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.control import linalg

# `steady_cost` gives up on a mode after this many doublings, or at this cost. Higher limits would
# stabilize modes that the input barely reaches, with gains that rounding decides.
_MOST_DOUBLINGS, _MOST_COST = 36, 1e12


def least_energy_gain(reach: Tensor, gramian: Tensor, softness: Tensor | None = None) -> Tensor:
    """The gain `(..., m, p)` from a predicted miss of the goal to the input that removes it.

    Args:
        reach: Φ B `(..., p, m)`, through which the present input moves the final values.
        gramian: W `(..., p, p)`. Where it is singular, the miss is made as small as it can be.
        softness: ε, which replaces the constraint by the cost |miss|²/ε, and W by W + ε I.
    """
    if softness is None:
        return reach.mT @ linalg.pseudo_inverse(gramian)
    identity = torch.eye(gramian.shape[-1], dtype=gramian.dtype, device=gramian.device)
    return torch.linalg.solve_ex(gramian + softness * identity, reach).result.mT


def riccati_step(cost: Tensor, A: Tensor, B: Tensor, R: Tensor) -> tuple[Tensor, Tensor]:
    """The gain K of u = −K x for a step x⁺ = A x + B u, and the cost-to-go at its start.

    `cost` is the matrix P of the cost-to-go x⁺ᵀ P x⁺, and the input costs uᵀ R u:

        K = (R + Bᵀ P B)⁻¹ Bᵀ P A,    P⁻ = (A − B K)ᵀ P (A − B K) + Kᵀ R K.

    This is Joseph's form, which keeps P positive semidefinite under rounding. The caller adds any
    cost on the state to P⁻.
    """
    weighted = B.mT @ cost
    gain = torch.linalg.solve_ex(R + weighted @ B, weighted @ A).result
    closed = A - B @ gain
    return gain, closed.mT @ cost @ closed + gain.mT @ R @ gain


def steady_cost(A: Tensor, B: Tensor, Q: Tensor) -> Tensor:
    """The solution P of the discrete algebraic Riccati equation, for steps that cost xᵀ Q x + |u|².

    This is the structure-preserving doubling algorithm: each pass doubles the number of steps whose
    cost-to-go is P. Where a mode is out of the input's reach, as a parked car's sideways position
    is, there is no solution. The doubling then stops early, which leaves the other modes stable.
    """
    G, cost, identity = B @ B.mT, Q.expand_as(A), torch.eye(A.shape[-1]).to(A)
    for _ in range(_MOST_DOUBLINGS):
        solved = torch.linalg.solve_ex(identity + G @ cost, torch.cat([A, G], -1)).result
        of_A, of_G = solved.chunk(2, -1)
        longer = linalg.symmetrized(cost + A.mT @ cost @ of_A)
        change, size = (
            (each.abs().amax((-2, -1), keepdim=True)) for each in (longer - cost, longer)
        )
        goes_on = (change > 1e-12 * size) & (size < _MOST_COST)
        if not goes_on.any():
            break
        # With A = 0, a member of the batch that has stopped stays as it is.
        G, cost = (G + A @ of_G @ A.mT).where(goes_on, G), longer.where(goes_on, cost)
        A = (A @ of_A).where(goes_on, 0)
    return cost
