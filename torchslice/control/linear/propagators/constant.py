"""Φ and the Gramian of a time-invariant system, by scaling and squaring.

Both are summed as Taylor series over an interval h that is short beside the fastest mode, and then
doubled until they cover the interval that was asked for:

    Φ(2h) = Φ(h)²,    W(2h) = W(h) + Φ(h) W(h) Φ(h)ᵀ.

Van Loan's block exponential holds e^(−At), which overflows on a stiff system, and a general matrix
exponential drops the h³ entries of a short step's Gramian. This does neither.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchslice._core.pickling import Stored
from torchslice.control.linalg import growth_rate
from torchslice.control.linear.propagators.chebyshev import Times


class ConstantPropagator(Stored):
    """The `Propagator` of constant A and B."""

    def __init__(self, A: Tensor, B: Tensor, horizon: float) -> None:
        self.edges = np.array([0.0, horizon])
        self.rate = float(growth_rate(A.abs()))
        self._A, self._B = A, B
        self._unit = horizon / max(1.0, 2 * self.rate * horizon)
        drift = A * self._unit
        transition = [torch.eye(len(A), dtype=torch.float64, device="cpu")]
        gramian = [torch.zeros_like(A), B @ B.mT * self._unit]
        # A chain of integrators has rate 0, yet needs two more terms for each of its links.
        for order in range(1, 20 + 2 * min(len(A), 12)):
            transition.append(drift @ transition[-1] / order)
            product = drift @ gramian[-1]
            gramian.append((product + product.mT) / (order + 1))
        self._series = torch.stack([torch.stack(transition), torch.stack(gramian[:-1])]).flatten(2)

    def drifts(self, times: Times) -> Tensor:
        return self._A.expand(len(times), -1, -1)

    def inputs(self, times: Times) -> Tensor:
        return self._B.expand(len(times), -1, -1)

    def transition(self, start: Times, end: Times) -> Tensor:
        (transition, _), doublings = self._short_span(end - start)
        for _ in range(doublings):
            transition = transition @ transition
        return transition

    def span(self, start: Times, end: Times) -> tuple[Tensor, Tensor]:
        (transition, gramian), doublings = self._short_span(end - start)
        for _ in range(doublings):
            gramian = gramian + transition @ gramian @ transition.mT
            transition = transition @ transition
        return transition, gramian

    def _short_span(self, durations: Times) -> tuple[Tensor, int]:
        doublings = math.ceil(math.log2(durations.max(initial=self._unit) / self._unit))
        fractions = durations / (self._unit * 2.0**doublings)
        powers = torch.from_numpy(fractions[:, None] ** np.arange(self._series.shape[1]))
        return (powers @ self._series).unflatten(-1, (len(self._B), len(self._B))), doublings
