"""A controller's gain, as the Gaussian flow evaluates it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice import gains
from torchslice._core.pickling import Stored
from torchslice.gaussian.field import GaussianDiscrepancy


class BoundGain(Stored):
    """Gives λ for each law in float64 on the CPU, at a time that stays below T in its own dtype."""

    def __init__(self, gain: Callable[..., Any], horizon: float) -> None:
        self.gain, self.horizon = gain, horizon
        first = gains.first_tensor(gain)
        self._device = torch.device("cpu") if first is None else first.device
        # gains.evaluate hands a plain module its time in the dtype of its parameters.
        single = (
            first is not None and first.dtype != torch.float64 and not isinstance(gain, gains.Gain)
        )
        self._rounded: Any = np.float32 if single else np.float64
        # From this τ = −log(1 − t/T) on, every rate is taken to follow a power of T − t.
        # A later one is more exact in theory, but leaves the gain too few digits of T − t.
        self.asymptotic = 13.0 if single else 16.0

    def __call__(self, time: float, field: GaussianDiscrepancy) -> tuple[Tensor, float]:
        """λ(t), and T − t as the gain saw it, so that rounding cancels in their product."""
        end = self._rounded(self.horizon)
        seen = min(self._rounded(time), np.nextafter(end, -end))
        squared, dissipation = field.squared_distance, field.dissipation
        context = gains.GainContext(
            field.matrix.shape[-1],
            self.horizon,
            squared.to(self._device),
            dissipation.to(self._device),
        )
        value = gains.evaluate(
            self.gain, torch.tensor(seen, dtype=torch.float64, device="cpu"), context
        )
        value = value.to(squared).expand_as(squared)
        if not 0 <= value.min().item() <= value.max().item() < math.inf:
            raise ValueError(
                f"The gain must be finite and not negative, got {value.tolist()} at t = {time:.9g}."
            )
        return value, float(end - seen)

    def ignores_the_law(self, time: float, field: GaussianDiscrepancy) -> Tensor:
        """Whether λ stays the same when r² and D change."""
        other = GaussianDiscrepancy(field.matrix, 3 * field.squared_distance, 2 * field.dissipation)
        return self(time, field)[0] == self(time, other)[0]
