"""The linearization of a rollout, δxₖ₊₁ = Aₖ δxₖ + Bₖ δuₖ, for every particle at once.

The Jacobians of each step come from automatic differentiation. Every other derivative of a rollout
is a product of them: forward in time for all the states, or backward (the adjoint method) for a
few.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor


class Linearization(NamedTuple):
    """For K steps: the K + 1 states `(R, n)`, and each step's A `(R, n, n)` and B `(R, n, m)`."""

    states: list[Tensor]
    A: list[Tensor]
    B: list[Tensor]


def linearized_rollout(
    step: Callable[[int, Tensor, Tensor], Tensor],
    starts: Tensor,
    steps: int,
    input_at: Callable[[int, Tensor], Tensor],
) -> Linearization:
    """Roll out x⁺ = step(k, x, u) under u = input_at(k, x), which counts as a constant."""
    result = Linearization([starts.detach()], [], [])
    for k in range(steps):
        x = result.states[-1]
        found = row_jacobians(lambda x, u, k=k: step(k, x, u), x, input_at(k, x))
        for series, each in zip(result, found, strict=True):
            series.append(each)
    return result


def row_jacobians(
    function: Callable[..., Tensor], x: Tensor, u: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The value `(..., n)` of a function that treats each row by itself, and ∂/∂x and ∂/∂u.

    Every row is repeated for each of its outputs, so that one backward pass gives them all. A slope
    that is NaN or infinite counts as 0, so that a search can leave the 0 of a square root.
    """
    n = x.shape[-1]
    with differentiating():
        copies = [each.detach().flatten(0, -2).repeat(n, 1).requires_grad_() for each in (x, u)]
        values = function(*copies)
        seeds = torch.eye(n, dtype=x.dtype, device=x.device).repeat_interleave(len(values) // n, 0)
        if values.requires_grad:
            slopes = torch.autograd.grad(values, copies, seeds, materialize_grads=True)
        else:
            slopes = tuple(map(torch.zeros_like, copies))
    A, B = (each.nan_to_num(0, 0, 0).view(n, *x.shape[:-1], -1).movedim(0, -2) for each in slopes)
    return values.detach()[: len(values) // n].view(x.shape), A, B


def row_hessians(total: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """The Hessians `(..., d, d)` of a sum with one term for each row of `v`.

    It is given d copies of `v`, in a new first dimension. Where it has no second derivative, they
    are 0.
    """
    d = v.shape[-1]
    with differentiating():
        copies = v.detach().expand(d, *v.shape).clone().requires_grad_()
        try:
            (slopes,) = torch.autograd.grad(total(copies), copies, create_graph=True)
            (rows,) = torch.autograd.grad(slopes.diagonal(0, 0, -1).sum(), copies)
        except RuntimeError:  # It is linear, or uses an operation with only a first derivative.
            return v.new_zeros(*v.shape, d)
    return rows.nan_to_num(0, 0, 0).movedim(0, -2)


@contextmanager
def differentiating() -> Iterator[None]:
    """Record gradients, whatever the caller's mode."""
    # Leaving inference mode also resets the caller's choice of autograd's threads.
    leave = torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()
    with leave, torch.enable_grad():
        yield
