"""The gains of linear-quadratic regulators (LQR). Every solver and policy that needs one asks here.

With a cost on the input alone and a constraint on the final state, the Riccati equation has a
solution in terms of the controllability Gramian W of the time that remains, and the feedback is

    u = Bᵀ Φᵀ W⁻¹ (goal − Φ x).

That is `least_energy_gain`. With a cost on the state too, there is no such closed form, and
`riccati_step` takes the discrete Riccati recursion one step back in time.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchslice.control import linalg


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


def steady_cost(A: Tensor, B: Tensor, Q: Tensor, steps: float) -> Tensor:
    """The cost-to-go P of at least `steps` steps that each cost xᵀ Q x + |u|².

    This is the structure-preserving doubling algorithm, in which each pass doubles the steps. Over
    many steps, P solves the discrete algebraic Riccati equation. A finite number keeps it finite
    where a mode is out of the input's reach, such as a parked car's sideways position.
    """
    G, cost, identity = B @ B.mT, Q.expand_as(A), torch.eye(A.shape[-1]).to(A)
    for _ in range(max(math.ceil(math.log2(steps)), 4)):
        of_A, of_G = torch.linalg.solve_ex(identity + G @ cost, torch.cat([A, G], -1)).result.chunk(
            2, -1
        )
        A, G, cost = A @ of_A, G + A @ of_G @ A.mT, cost + A.mT @ cost @ of_A
    return linalg.symmetrized(cost)
