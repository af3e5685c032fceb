"""A linear plant along a planned motion, under a zero-order hold, for a tracking controller."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchslice._core.devices import send
from torchslice.control.linalg import apply
from torchslice.control.linear.frozen import FrozenSystem
from torchslice.control.linear.sampled import sampled_matrices
from torchslice.control.motion import Motion
from torchslice.control.tracking.reference import Reference


class LinearReference(Reference):
    """A time-invariant plant is linearized at one time alone."""

    def __init__(self, motion: Motion, step: float, plant: FrozenSystem) -> None:
        self.plant = plant
        super().__init__(motion, step)

    def state(self, t: float) -> Tensor:
        return self.motion.state(t)

    def last_hold(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        A, B, drift = (each[0] for each in self._matrices([self.horizon]))
        return apply(A, x) + apply(B, u) + send(drift[:, 0], x.device), A.to(x), B.to(x)

    def _linearize(self) -> None:
        A, B, _ = self._matrices(self.times)
        if all(each.allclose(each[0], rtol=1e-9, atol=0) for each in (A, B)):
            A, B, self.times, self.holds = A[:1], B[:1], self.times[:1], 0
        self.A, self.B = (each.to(self.motion.starts.device) for each in (A, B))

    def _matrices(self, times: list[float]) -> tuple[Tensor, Tensor, Tensor]:
        plant, (start, end) = self.plant, np.array([self._span(t) for t in times]).T
        if plant.is_discrete:
            A, B = plant.propagator.drifts(start), plant.propagator.inputs(start) * self.step
        else:
            A, B, _ = sampled_matrices(plant, start, end)
        return A, B, plant.offsets(start, end)
