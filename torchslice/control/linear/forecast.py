"""The normalized state of a noisy plant: where some of its states would end with no more input.

For the final states E x(T), with the Gramian W and the noise σ,

    z(t) = L E (Φ(T, t) x + the drift's offset) / σ,    LᵀL = (E W(0, T) Eᵀ)⁻¹.

Then dz = C (u dt / σ + dW) with C = L E Φ(T, t) B(t). The noise that is still to come has the
covariance A(t) = ∫ₜᵀ C Cᵀ dτ, which falls from I to 0. The drift A λ of z costs least with the
input u = σ Cᵀ λ.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchslice._core.devices import send
from torchslice._core.pickling import Stored
from torchslice.control import linalg
from torchslice.control.linear.frozen import FrozenSystem
from torchslice.control.linear.held import HeldPlant


class Forecast(Stored):
    """`whitening` is L/σ, which takes the final values of `states` to z."""

    def __init__(self, plant: FrozenSystem, states: Sequence[int], noise: float) -> None:
        self.plant, self.held = plant, HeldPlant(plant)
        self.states, self.noise = list(states), noise
        gramian = plant.gramian()[self.states][:, self.states]
        if linalg.is_singular(gramian):
            plant.target_normalizer  # noqa: B018  (it raises, and says why)
        # A triangular L keeps an unstable plant's tiny and large scales in separate coordinates.
        factor = torch.linalg.cholesky(gramian)
        identity = torch.eye(len(factor)).to(factor)
        self.whitening = torch.linalg.solve_triangular(factor, identity, upper=False) / noise

    def at(self, times: Sequence[float]) -> tuple[Tensor, Tensor, Tensor]:
        """For each time, the matrix and the offset of x ↦ z, and A."""
        start = np.array(times, dtype=np.float64)
        spans = self.plant.affine_span(start, np.full_like(start, self.plant.horizon))
        matrices, half, offsets = (self.whitening @ each[:, self.states] for each in spans)
        remaining = half[..., self.states] @ self.whitening.mT * self.noise**2
        return matrices, offsets[..., 0], linalg.symmetrized(remaining)

    def state(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        """z and A, on the device of `x`."""
        matrix, offset, remaining = (each[0] for each in self.at([t]))
        return linalg.apply(matrix, x) + send(offset, x.device), send(remaining, x.device)

    def inputs(self, t: float, step: float | None) -> Tensor:
        """σ Cᵀ `(m, p)` at `t`, or its mean over a step, with 0 after the horizon."""
        horizon = self.plant.horizon
        if step is None or self.plant.is_discrete:
            reach = self.plant.reach(np.array([t]), horizon)[0]
        else:
            end = min(t + step, horizon)
            reach = self.plant.transition(horizon, end) @ self.held.matrices(t, end)[0].push / step
        return (self.whitening @ reach[self.states]).mT * self.noise**2

    def held_gramians(self, times: Sequence[float]) -> Tensor:
        """What A is to inputs that are held between `times`, `(K + 1, p, p)`."""
        steps = np.diff(times).tolist()
        maps = torch.stack([self.inputs(t, h) * h**0.5 for t, h in zip(times, steps, strict=False)])
        each = torch.nn.functional.pad(maps.mT @ maps / self.noise**2, (0, 0, 0, 0, 0, 1))
        return each.flip(0).cumsum(0).flip(0)
