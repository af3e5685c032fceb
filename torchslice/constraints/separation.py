"""Collision avoidance between particles: |xᵢ − xⱼ| ≥ distance for every pair.

With semi-axes r, the rule is |(xᵢ − xⱼ) / r| ≥ 1. Its slack is that norm less 1, times the least
semi-axis, so that it is a length and never more than the true distance to the ellipsoid.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchslice._core.checks import check_no_gradient, check_positive
from torchslice.constraints.base import (
    OnColumns,
    checked_during,
    checked_states,
    checked_vector,
    spelled,
)
from torchslice.constraints.gauge import Gauge


class Separation(OnColumns):
    """Every two particles stay at least `distance` apart in some states, such as the positions.

    A vector gives the semi-axes of an ellipsoid, such as a tall one for a rotor's downwash.

    >>> Separation([0.3, 0.3, 0.9], states=[0, 1, 2], during=(5, None))
    Separation([0.3, 0.3, 0.9], states=[0, 1, 2], during=(5, inf))
    """

    distance: Any

    def __init__(self, distance: Any, states: Any = None, *, during: Any = None) -> None:
        check_no_gradient(distance, "distance")
        self.states, self.during = checked_states(states), checked_during(during)
        if isinstance(distance, list | tuple) or math.prod(getattr(distance, "shape", ())) > 1:
            self.distance = checked_vector(distance, "distance")
            if self.distance.min() <= 0:
                raise ValueError(f"Each distance must be positive, got {spelled(self.distance)}.")
        else:
            self.distance = check_positive(distance, "distance")

    def slack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """For a swarm `(..., N, n)`, each particle's room to its nearest neighbour. It is O(N²)."""
        gauge = self._own_gauge(x.shape[-1], 0)
        points = gauge.stretched(x[..., gauge.columns]).to(x.dtype)
        distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        itself = torch.eye(x.shape[-2], dtype=torch.bool, device=x.device)
        gaps = distances.masked_fill(itself, torch.inf).amin(-1)
        return self._when_it_applies(t, gaps - (gauge.size or 0.0))

    def gauge(self, states: int, inputs: int) -> Gauge:
        if type(self).slack is not Separation.slack:
            raise ValueError(
                f"{type(self).__name__} cannot redefine the slack of Separation, which the planner "
                "finds by a neighbour search. Subclass Constraint for a rule on single particles."
            )
        return self._own_gauge(states, inputs)

    def _own_gauge(self, states: int, inputs: int) -> Gauge:
        size, stretch = self.distance, None
        if isinstance(size, Tensor):
            size, stretch = float(self.distance.min()), self.distance.min() / self.distance
        columns = self._columns(states, None if stretch is None else len(stretch))

        def slacks(differences: Tensor) -> Tensor:
            return gauge.stretched(differences).norm(dim=-1, keepdim=True) - size

        facts: dict[str, Any] = {"size": size, "stretch": stretch, "during": self.during}
        gauge = Gauge(repr(self), columns, slacks, "pair", "convex", 1.0, **facts)
        return gauge

    def __repr__(self) -> str:
        return self._spelled("Separation", self.distance)
