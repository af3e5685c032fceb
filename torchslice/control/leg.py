"""One leg of a flight, as the optimal transport problem that chooses its goals.

Once the values at the earlier boundary conditions are settled, the energy of going on to a goal y
at the next one is the quadratic form

    |metric (y − anchor)|² + terms that no pairing changes,

where the anchor is the goal that would cost least. That is exact for a linear plant, and a
linearization for any other. So pairing particles with goals is transport under squared distance.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice._core.pickling import Stored
from torchslice.control.boundary import BoundaryConditions
from torchslice.control.linalg import apply
from torchslice.control.motion import Motion
from torchslice.control.system import System


class Leg(Stored, System):
    """Its goals are the values at the last of `conditions`. Its motions are the plant's own."""

    guess: Motion | None = None

    def __init__(
        self,
        plant: System,
        conditions: BoundaryConditions,
        earlier: Tensor,
        anchors: Tensor,
        metric: Tensor,
        guess: Motion | None = None,
    ) -> None:
        self.plant, self.conditions, self.guess = plant, conditions, guess
        self.earlier, self.anchors = earlier, anchors
        self.horizon, self.state_dimension = conditions[-1].time, len(conditions[-1].states)
        self._metric, self._inverse = (m.to(anchors.device) for m in (metric, metric.inverse()))

    def velocity(self, t: float, x: Tensor, u: Tensor) -> Tensor:
        return self.plant.velocity(t, x, u)

    def input_count(self, states: Tensor) -> int:
        return self.plant.input_count(states)

    def connect(self, starts: Tensor, goals: Tensor) -> Motion:
        values = torch.cat([self.earlier, goals], -1)
        if self.guess is None:
            return self.plant.through(starts, self.conditions, values)
        return self.plant.trajectory_solver().solve(starts, self.conditions, values, self.guess)

    def coast(self, starts: Tensor) -> Tensor:
        return self.anchors

    def normalize(self, offsets: Tensor) -> Tensor:
        return apply(self._metric, offsets)

    def denormalize(self, offsets: Tensor) -> Tensor:
        return apply(self._inverse, offsets)
