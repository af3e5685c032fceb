"""Covariance steering: the least-energy linear feedback that ends with a given covariance.

The state z changes by its input and by independent jumps ν_k of covariance Q_k, such as a Kalman
filter's innovations. The first jump is the start itself. After jump k, the inputs that are left
have the Gramian W_k. With a multiplier Λ on the final covariance this is an LQ problem, in which
the part J_k ν_k of each jump survives to the end:

    J_k = (I + W_k Λ)⁻¹,    Σ = Σ_k J_k Q_k J_kᵀ,    energy = Σ_k tr(Λ W_k Λ J_k Q_k J_kᵀ).

Λ maximizes the concave dual Σ_k tr(Λ J_k Q_k) − tr(Λ Σ), which Newton's method finds. If the start
is nearly singular, Λ lies near the edge of its domain. So the start is first widened, and then
narrowed by stages, as in a path-following method.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchslice.control.linalg import symmetrized

# Newton's matrix has the fourth power of this many entries.
MOST_STATES = 32
_MOST_STEPS, _ACCURACY = 50, 1e-9
_WIDENINGS = [*(10.0**-power for power in range(8)), 0.0]  # of the start, in the target's variances


def survivals(gramians: Tensor, multiplier: Tensor) -> Tensor:
    """J_k."""
    return torch.linalg.inv(torch.eye(len(multiplier)).to(multiplier) + gramians @ multiplier)


def surviving(jumps: Tensor, gramians: Tensor, multiplier: Tensor) -> Tensor:
    """J_k Q_k J_kᵀ."""
    kept = survivals(gramians, multiplier)
    return symmetrized(kept @ jumps @ kept.mT)


def steering_energy(jumps: Tensor, gramians: Tensor, multiplier: Tensor) -> Tensor:
    return (multiplier @ gramians @ multiplier * surviving(jumps, gramians, multiplier)).sum()


def covariance_multiplier(jumps: Tensor, gramians: Tensor, target: Tensor) -> Tensor:
    """Λ, for a `target` covariance that can be reached."""
    # In units of the target, the accuracy is relative in every direction.
    whiten = torch.linalg.inv(torch.linalg.cholesky(target))
    Q, W = (symmetrized(whiten @ each @ whiten.mT) for each in (jumps, gramians))
    multiplier = torch.zeros_like(target)
    for widening in _WIDENINGS:
        wider = torch.cat([Q[:1] + widening * torch.eye(len(target)).to(Q), Q[1:]])
        multiplier, miss = _newton(wider, W, multiplier)
    if not miss < 1e-2:
        raise ValueError(
            f"Covariance steering misses the target by {miss:.2g} of its variance, since the plant "
            "can barely reach it. Widen the target, or take more steps."
        )
    return symmetrized(whiten.mT @ multiplier @ whiten)


def _newton(Q: Tensor, W: Tensor, multiplier: Tensor) -> tuple[Tensor, float]:
    """Λ for the target I, and the largest entry by which its covariance misses that."""
    identity, size = torch.eye(len(multiplier)).to(multiplier), len(multiplier)
    least = -torch.linalg.inv(W[0])

    def dual(multiplier: Tensor) -> float:
        if torch.linalg.cholesky_ex(symmetrized(multiplier - least)).info:
            return -math.inf
        return float((multiplier @ survivals(W, multiplier) * Q).sum() - multiplier.trace())

    value = dual(multiplier)
    for _ in range(_MOST_STEPS):
        parts = surviving(Q, W, multiplier)
        if (excess := parts.sum(0) - identity).abs().max() < _ACCURACY:
            break
        half = torch.einsum("kia,kjb->ijab", survivals(W, multiplier) @ W, parts)
        hessian = (half + half.permute(1, 0, 3, 2)).reshape(size**2, -1)
        step = symmetrized(torch.linalg.solve_ex(hessian, excess.flatten()).result.view(size, -1))
        lengths = (0.5**halvings for halvings in range(60))
        tries = ((multiplier + t * step, dual(multiplier + t * step)) for t in lengths)
        if (better := next((each for each in tries if each[1] > value), None)) is None:
            break
        multiplier, value = better
    return multiplier, float(excess.abs().max())
