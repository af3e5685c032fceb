"""Boundary conditions: which states a motion must meet, and when.

A condition holds only a time and the indices of some states, which all particles share. The values
that each particle must meet travel beside the conditions, as one tensor `(..., N, p)` in which the
columns of successive conditions stand side by side.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchslice._core.pickling import stored_tuple


@stored_tuple
class BoundaryCondition(NamedTuple):
    """These states are given at this time. The others are free."""

    time: float
    states: tuple[int, ...]

    def of(self, x: Tensor) -> Tensor:
        """The given columns of states `(..., n)`."""
        if self.states == tuple(range(len(self.states))):
            return x[..., : len(self.states)]
        # Indexing by a list would upload it to the device.
        return torch.stack([x[..., state] for state in self.states], -1)


# In increasing order of time.
BoundaryConditions = tuple[BoundaryCondition, ...]


def whole_state(time: float, dimension: int) -> BoundaryConditions:
    """The one condition that fixes every state at `time`."""
    return (BoundaryCondition(time, tuple(range(dimension))),)


def widths(conditions: BoundaryConditions) -> list[int]:
    """How many values each condition fixes."""
    return [len(condition.states) for condition in conditions]


def times_of(conditions: BoundaryConditions) -> list[float]:
    return [condition.time for condition in conditions]
