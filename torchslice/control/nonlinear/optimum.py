"""The motion that shooting found, and its derivatives by the implicit function theorem.

At an optimum, the coefficients c and the multipliers μ solve the Karush–Kuhn–Tucker kkt

    c + Jᵀ μ = 0,    miss(c) = 0.

Gradients in the starts, the goals and the plant come from differentiating those kkt, so no
iteration of the search has to be stored or differentiated.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchslice.control.motion import Motion
from torchslice.control.nonlinear.augmented_lagrangian import descend, stationary_multipliers
from torchslice.control.nonlinear.forward_pass import attempt
from torchslice.control.nonlinear.refinement import refine
from torchslice.control.nonlinear.transcription import Shooting


class ShootingMotion(Motion):
    """Its states come from a fresh adaptive integration, and not from the shooting's steps."""

    shooting: Shooting

    def __init__(
        self, shooting: Shooting, starts: Tensor, values: Tensor, coefficients: Tensor
    ) -> None:
        super().__init__(
            shooting.system, starts, breakpoints=shooting.knots, pins=shooting.conditions
        )
        self.shooting, self.values, self.coefficients = shooting, values, coefficients
        self._at_knots = shooting.at_knots(coefficients)

    def control(self, t: float) -> Tensor:
        return self.shooting.between(self._at_knots, t)

    def projected(self, coefficients: Tensor) -> ShootingMotion:
        """The motion with the nearest input to this one that meets the boundary values."""
        flat = (each.detach().flatten(0, -2) for each in (self.starts, self.values, coefficients))
        landed = refine(self.shooting, *flat).view(coefficients.shape)
        return ShootingMotion(self.shooting, self.starts, self.values, landed)


def optimal_motion(
    shooting: Shooting, starts: Tensor, values: Tensor, guesses: Tensor
) -> ShootingMotion:
    """The local optimum next to `guesses`, with the gradients of an optimum."""
    x, goals, c = (each.flatten(0, -2) for each in (starts, values, guesses))
    probe = shooting.system.velocity(
        shooting.knots[0], x, x.new_zeros(len(x), shooting.system.input_dimension)
    )
    tracked = torch.is_grad_enabled() and any(each.requires_grad for each in (probe, x, goals))
    if tracked:
        c = descend(shooting.refined(2), x, goals, c, 1e-6, 60).coefficients
    c = refine(shooting, x.detach(), goals.detach(), c)
    if tracked:
        c = c + _optimum_shift(shooting.refined(2), x, goals, c)
    return ShootingMotion(shooting, starts, values, c.view(guesses.shape))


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


def _optimum_shift(shooting: Shooting, starts: Tensor, values: Tensor, c: Tensor) -> Tensor:
    """Differentiate the conditions of an optimum: c + Jᵀμ = 0, and no miss."""
    multipliers = stationary_multipliers(attempt(shooting, starts, values, c))

    def kkt(x: Tensor, goals: Tensor) -> tuple[Tensor, Tensor]:
        unknowns = torch.cat([c, multipliers], -1).requires_grad_()
        inputs, weights = unknowns.tensor_split([shooting.count], -1)
        misses = (shooting.reached(x, inputs) - goals) / shooting.units
        lagrangian = inputs.square().sum() / 2 + (weights * misses).sum()
        return torch.autograd.grad(lagrangian, unknowns, create_graph=True)[0], unknowns

    @torch.enable_grad()
    def jacobian() -> Tensor:
        slopes, unknowns = kkt(starts.detach(), values.detach())
        rows = [torch.autograd.grad(s, unknowns, retain_graph=True)[0] for s in slopes.sum(0)]
        return torch.stack(rows, -2)

    return _Shift.apply(kkt(starts, values)[0], jacobian)[:, : shooting.count]
