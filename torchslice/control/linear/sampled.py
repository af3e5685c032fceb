"""A plant in discrete time, x⁺ = A x + B u + c, and the zero-order hold that samples one.

Holding the input of ẋ = A(t) x + B(t) u over a step from s to t gives, exactly,

    x⁺ = Φ(t, s) x + (∫ₛᵗ Φ(t, τ) B(τ) dτ) u.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchslice.control import linalg
from torchslice.control.linear.frozen import FrozenSystem, Time, checked_times
from torchslice.control.linear.propagators import chebyshev
from torchslice.control.linear.propagators.chebyshev import Times
from torchslice.control.linear.propagators.discrete import DiscretePropagator
from torchslice.control.linear.propagators.protocol import input_forcing


class FrozenDiscreteSystem(FrozenSystem):
    """A `DiscreteSystem` as it was at one moment, or a continuous plant under held inputs."""

    propagator: DiscretePropagator
    is_discrete = True

    @classmethod
    def of(cls, edges: Times, A: Tensor, B: Tensor, drift: Tensor | None) -> FrozenDiscreteSystem:
        forcing = None
        if drift is not None:
            joint = linalg.bordered(A, drift, corner=1.0)
            forcing = DiscretePropagator(edges, joint, 0 * joint[..., :1].detach())
        return cls(DiscretePropagator(edges, A, B), forcing)

    def snap(self, times: Times) -> Times:
        return self.propagator.edges[self.propagator.index(times)]

    def reach(self, times: Times, ends: Times | float) -> Tensor:
        propagator, ends = self.propagator, np.broadcast_to(ends, times.shape)
        steps = np.minimum(propagator.index(times), propagator.index(ends) - 1)
        edges = propagator.edges
        return propagator.transition(edges[steps + 1], ends) @ propagator.inputs(edges[steps])

    def input_map(self, t: Time) -> Tensor:
        times = checked_times(t, "t", self.horizon)
        input_map = self.target_normalizer @ self.reach(times.ravel(), self.horizon)
        return input_map.reshape(times.shape + input_map.shape[1:])

    def actuation_bounds(self) -> tuple[Tensor, Tensor]:
        squares = torch.linalg.svdvals(self.input_map(self.propagator.edges[:-1])).square()
        return squares.min() * (self.input_dimension >= self.state_dimension), squares.max()

    def integrate_squares(
        self, factor: Callable[[Times], Tensor], grid: Times, breaks: Times
    ) -> Tensor:
        edges = self.propagator.edges[: self.propagator.index(grid[-1]) + 1]
        values = factor((edges[:-1] + edges[1:]) / 2)
        squares = values.mT @ values * torch.from_numpy(np.diff(edges))[:, None, None]
        steps = torch.from_numpy(chebyshev.locate(grid, edges[:-1]))
        return squares.new_zeros(len(grid) - 1, *squares.shape[1:]).index_add(0, steps, squares)

    def require_full_actuation(self, purpose: str, remedy: str) -> None:
        raise ValueError(f"{purpose} needs continuous time, but got a DiscreteSystem. {remedy}")

    def require_own_step(self, step: float | None) -> None:
        period = float(self.propagator.edges[1])
        if step is not None and not math.isclose(step, period, rel_tol=1e-4):
            raise ValueError(
                f"A DiscreteSystem holds each input for its dt, {period:g}, got step={step:g}. "
                "Leave step out."
            )


def sampled_matrices(
    plant: FrozenSystem, start: Times, end: Times
) -> tuple[Tensor, Tensor, Tensor | None]:
    """A, B and the drift of each step, when the input is held from `start` to `end`."""
    n = plant.state_dimension
    joint = input_forcing(plant.propagator).transition(start, end)
    drift = None if plant.forcing is None else plant.offsets(start, end)
    return joint[:, :n, :n], joint[:, :n, n:], drift


def zero_order_hold(plant: FrozenSystem, edges: Times) -> FrozenDiscreteSystem:
    """The plant under inputs that are held between `edges`."""
    return FrozenDiscreteSystem.of(edges, *sampled_matrices(plant, edges[:-1], edges[1:]))
