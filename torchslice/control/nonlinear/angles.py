"""States that are equal modulo 2π, whose differences are wrapped: d ↦ (d + π) mod 2π − π."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchslice.control.boundary import BoundaryConditions


def wrap(differences: Tensor, angles: Sequence[int]) -> Tensor:
    """The differences `(..., n)`, with those in the columns `angles` brought within ±π."""
    if not angles:
        return differences
    columns = list(differences.unbind(-1))
    for column in angles:
        columns[column] = (columns[column] + math.pi) % math.tau - math.pi
    return torch.stack(columns, -1)


def boundary_misses(system: object, conditions: BoundaryConditions, misses: Tensor) -> Tensor:
    """Differences of boundary values `(..., p)`, with those of the system's angles within ±π."""
    angles, states = getattr(system, "angles", ()), (k for each in conditions for k in each.states)
    return wrap(misses, [column for column, state in enumerate(states) if state in angles])
