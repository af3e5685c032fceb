"""Φ and the Gramian of a plant that moves in steps, x⁺ = A x + B u.

Over one step of duration h, Φ is A. The input costs |u|² h, so the step's Gramian is B Bᵀ/h.
Longer intervals compose these in a `SpanTable`.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchslice._core.pickling import Stored
from torchslice._core.times import clock_slack
from torchslice.control import linalg
from torchslice.control.linear.propagators.chebyshev import Times
from torchslice.control.linear.propagators.table import SpanTable


class DiscretePropagator(Stored):
    """The `Propagator` of the steps between `edges`. A time in a step stands for its start."""

    def __init__(self, edges: Times, A: Tensor, B: Tensor) -> None:
        self.edges, self._A = edges, A
        durations = torch.from_numpy(np.diff(edges))[:, None, None]
        self._B = B / durations
        growth = linalg.growth_rate(A.detach().abs().amax(0)).clamp_min(1)
        self.rate = math.log(growth) / float(durations.min())
        self._slack = clock_slack(edges[-1], float(durations.min()))
        self._table = SpanTable(A, B @ self._B.mT)

    def index(self, times: Times) -> NDArray[np.intp]:
        """The last edge that each time has reached."""
        # Only a float32 time gets its clock's slack, since a wide one would shift every switch.
        is_single = times == np.asarray(times).astype(np.float32)
        slack = np.where(is_single, self._slack, min(self._slack, 1e-12 * self.edges[-1]))
        return self.edges.searchsorted(times + slack, "right") - 1

    def drifts(self, times: Times) -> Tensor:
        return self._A[np.minimum(self.index(times), len(self._A) - 1)]

    def inputs(self, times: Times) -> Tensor:
        """B over the step's duration, which is what stands for a continuous plant's B."""
        return self._B[np.minimum(self.index(times), len(self._A) - 1)]

    def transition(self, start: Times, end: Times) -> Tensor:
        return self.span(start, end)[0]

    def span(self, start: Times, end: Times) -> tuple[Tensor, Tensor]:
        return self._table.span(self.index(start), self.index(end))
