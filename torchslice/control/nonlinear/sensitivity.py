"""The derivatives of an optimum, by the implicit function theorem.

At an optimum, the input's coefficients c and the multipliers μ of the boundary values solve the
Karush–Kuhn–Tucker conditions

    c + Jᵀ μ = 0,    miss(c) = 0,

where J is the Jacobian of the miss. Gradients in the starts, the goals and the plant come from
differentiating those, so no iteration of the search has to be stored or differentiated.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchslice.control.linalg import each_times, pseudo_inverse
from torchslice.control.nonlinear.transcription import Shooting


class _Shift(torch.autograd.Function):
    """Zero, with the derivative of the solution of the equations `kkt = 0`."""

    @staticmethod
    def forward(ctx: Any, kkt: Tensor, jacobian: Callable[[], Tensor]) -> Tensor:
        ctx.jacobian = jacobian
        return torch.zeros_like(kkt)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return -(torch.linalg.pinv(ctx.jacobian(), hermitian=True) @ grad[..., None])[..., 0], None


def optimum_shift(shooting: Shooting, starts: Tensor, values: Tensor, nodes: Tensor) -> Tensor:
    """Zeros that give the coefficients of flat rows the gradients of an optimum, once added."""
    c, reach = shooting.coefficients_of(nodes), shooting.adjoints(nodes)[0]
    # Each miss counts in what a unit of energy can change, so that J is of the identity's size.
    units = reach.norm(dim=-1)
    units = units.where(units > 1e-9 * shooting.units / shooting.scales.energy**0.5, torch.inf)
    reach = reach / units[..., None]
    multipliers = -each_times(pseudo_inverse(reach @ reach.mT), each_times(reach, c))

    def kkt(x: Tensor, goals: Tensor) -> tuple[Tensor, Tensor]:
        unknowns = torch.cat([c, multipliers], -1).requires_grad_()
        inputs, weights = unknowns.tensor_split([shooting.count], -1)
        misses = shooting.wrapped(shooting.reached(x, inputs) - goals) / units
        lagrangian = inputs.square().sum() / 2 + (weights * misses).sum()
        return torch.autograd.grad(lagrangian, unknowns, create_graph=True)[0], unknowns

    @torch.enable_grad()
    def jacobian() -> Tensor:
        slopes, unknowns = kkt(starts.detach(), values.detach())
        rows = [torch.autograd.grad(s, unknowns, retain_graph=True)[0] for s in slopes.sum(0)]
        return torch.stack(rows, -2)

    return _Shift.apply(kkt(starts, values)[0], jacobian)[:, : shooting.count]
