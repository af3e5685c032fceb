"""A linear plant over one held input, under white noise in the input channel.

    dx = (A x + B u + c) dt + σ B dW    gives    x⁺ = Φ x + Γ u + offset + N(0, σ² W),

exactly, where W is the controllability Gramian of the step.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchslice._core.devices import send
from torchslice._core.pickling import Stored
from torchslice.control.linalg import apply, symmetrized
from torchslice.control.linear.frozen import FrozenSystem
from torchslice.control.linear.propagators.protocol import input_forcing


class Hold(NamedTuple):
    """Φ, Γ and W. A nonlinear plant has them for each particle."""

    transition: Tensor
    push: Tensor
    gramian: Tensor


class HeldPlant(Stored):
    def __init__(self, plant: FrozenSystem) -> None:
        self.plant, self.horizon = plant, plant.horizon
        self.period = float(plant.propagator.edges[1]) if plant.is_discrete else None
        self._forcing = None if plant.is_discrete else input_forcing(plant.propagator)
        self._latest: tuple[Any, Hold, Tensor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": None}

    def matrices(self, start: float, end: float) -> tuple[Hold, Tensor]:
        """The hold and its offset. A plant in discrete time takes one of its steps."""
        # A policy, a filter and a simulation all ask for the same step.
        if self._latest is None or self._latest[0] != (start, end):
            times, size = (np.array([start]), np.array([end])), self.plant.state_dimension
            transition, gramian, offset = (each[0] for each in self.plant.affine_span(*times))
            if self._forcing is None:
                push = self.plant.propagator.inputs(times[0])[0] * (end - start)
            else:
                push = self._forcing.transition(*times)[0, :size, size:]
            self._latest = (start, end), Hold(transition, push, symmetrized(gramian)), offset[:, 0]
        return self._latest[1:]

    def advance(self, start: float, end: float, x: Tensor, u: Tensor) -> tuple[Tensor, Hold]:
        """The mean of the states at `end`, and the hold."""
        hold, offset = self.matrices(start, end)
        return apply(hold.transition, x) + apply(hold.push, u) + send(offset, x.device), hold
