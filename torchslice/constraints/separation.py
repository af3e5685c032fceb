"""Collision avoidance between particles: |xᵢ − xⱼ| ≥ distance for every pair."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchslice._core.checks import check_no_gradient, check_positive
from torchslice.constraints.base import OnColumns, checked_states
from torchslice.constraints.gauge import Gauge


class Separation(OnColumns):
    """Every two particles stay at least `distance` apart in some states, such as the positions."""

    def __init__(self, distance: float, states: Any = None) -> None:
        check_no_gradient(distance, "distance")
        self.distance, self.states = check_positive(distance, "distance"), checked_states(states)

    def slack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """For a swarm `(..., N, n)`, each particle's room to its nearest neighbour. It is O(N²)."""
        points = x[..., self._columns(x.shape[-1])]
        distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        itself = torch.eye(x.shape[-2], dtype=torch.bool, device=x.device)
        return distances.masked_fill(itself, torch.inf).amin(-1) - self.distance

    def gauge(self, states: int, inputs: int) -> Gauge:
        if type(self).slack is not Separation.slack:
            raise ValueError(
                f"{type(self).__name__} cannot redefine the slack of Separation, which the planner "
                "finds by a neighbour search. Subclass Constraint for a rule on single particles."
            )
        return self._own_gauge(states, inputs)

    def _own_gauge(self, states: int, inputs: int) -> Gauge:
        columns = self._columns(states)
        return Gauge(repr(self), columns, self._apart, "pair", "convex", 1.0, self.distance)

    def _apart(self, differences: Tensor) -> Tensor:
        return differences.norm(dim=-1, keepdim=True) - self.distance

    def __repr__(self) -> str:
        return self._spelled("Separation", self.distance)
