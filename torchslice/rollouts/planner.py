"""The virtual sliced iteration that gives every particle its goal.

It has up to three stages, all made of 1-D transport maps:

1. Full steps in the normalized coordinates, where squared distance is energy.
2. If coordinates of small scale are still off, steps in standardized coordinates. Those that are
   expensive to move are all but held still, which keeps what the first stage won.
3. One step along the coordinate axes, which sets each marginal.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslice.rollouts.arrival import Arrival
from torchslice.slicer import Draw
from torchslice.transport.problem import SlicedProblem

_ROUND = 8
# A stage has stalled when doubling its length left more than this fraction of the distance.
_STALLED = 0.88
_FIRST_STALL_CHECK = 32
# So long a stage is in its slow tail, whether or not it has stalled.
_SETTLED = 128
# Aim below the tolerance: the probes are few, and the last stage can add a little.
_MARGIN = 0.6
# A coordinate moves freely in stage 2 if its share of the cost of moving them all is below this.
_CHEAP_SHARE = 1e-3


def planning_count(dimension: int) -> int:
    """Six frames an iteration, or fewer in high dimension. Fewer frames would raise the energy."""
    return 1 if dimension == 1 else min(512, dimension * min(6, max(1, 256 // dimension)))


def holds(condition: Tensor) -> bool:
    return condition.is_meta or bool(condition.all())


@dataclass
class Planner:
    """One run of the iteration. It waits for the device once a round, never inside one."""

    arrival: Arrival
    tolerance: float
    may_stall: bool
    max_iterations: int
    call: Callable[..., Any]
    count: Callable[[int], Any]
    iterations: int = 0
    settled: bool = False

    def goals(self, drifted: Tensor, normalizer: Tensor | None) -> Tensor:
        """Float64 goals, from where the particles would drift to and L (None for the identity)."""
        arrival = self.arrival
        goals = self._transport(drifted, normalizer)
        goals = goals - arrival.match_columns(goals)[0]
        if (
            drifted.shape[-1] == 1
            or holds(self._is_shaped(goals))
            or self.iterations >= self.max_iterations
        ):
            return goals

        prices = arrival.scale**2 * (1 if normalizer is None else normalizer.square().sum(0))
        mobility = 1 / (1 + prices / (_CHEAP_SHARE * prices.sum(-1, keepdim=True)))
        start = goals
        goals = self._iterate(
            arrival.problem(arrival.standard_target),
            arrival.standardize(goals),
            lambda moved: start + moved * arrival.scale.unsqueeze(-2),
            self._is_shaped,
            self.max_iterations,
            (mobility / mobility.amax(-1, keepdim=True)).unsqueeze(-2),
        )
        return goals - arrival.match_columns(goals)[0]

    def _is_shaped(self, goals: Tensor) -> Tensor:
        return self.arrival.standardized(goals) <= (self.arrival.noise / 3).clamp_min(
            self.tolerance
        )

    def _transport(self, drifted: Tensor, normalizer: Tensor | None) -> Tensor:
        arrival = self.arrival
        target, start = arrival.centred_target, drifted - arrival.centre.unsqueeze(-2)
        if normalizer is not None:
            target, start = target.transformed(normalizer), start @ normalizer.mT
        inverse = None if normalizer is None else torch.linalg.inv_ex(normalizer).inverse
        spread = arrival.scale.norm(dim=-1) / drifted.shape[-1] ** 0.5

        def is_done(goals: Tensor) -> Tensor:
            # After a long shift, little of the distance is left while the shape is still all wrong.
            return arrival.distance(goals) <= torch.minimum(
                _MARGIN * self.tolerance * arrival.initial,
                (arrival.noise / 3).clamp_min(self.tolerance) * spread,
            )

        return self._iterate(
            arrival.problem(target),
            start.to(arrival.source.points.dtype),
            lambda moved: drifted + (moved if inverse is None else moved @ inverse.mT),
            is_done,
            -(-self.max_iterations // 2),
            None,
        )

    def _iterate(
        self,
        problem: SlicedProblem,
        start: Tensor,
        to_goals: Callable[[Tensor], Tensor],
        is_done: Callable[[Tensor], Tensor],
        limit: int,
        mobility: Tensor | None,
    ) -> Tensor:
        slicer, shards = self.arrival.discrepancy.slicer, problem.shards
        default = planning_count(start.shape[-1])
        mobility = None if mobility is None else mobility.to(start.dtype)

        def run(points: Tensor, draws: list[Draw]) -> tuple[Tensor, Tensor]:
            costs = []
            for directions, full_step in draws:
                field, cost = problem(points, directions)
                points = points - full_step * (field if mobility is None else field * mobility)
                costs.append(cost.detach())
            return points, torch.stack(costs).mean(0)

        points, history, first = start, [], self.iterations
        while True:
            length = min(_ROUND if start.shape[-1] > 1 else 1, limit - self.iterations)
            draws = [slicer.draw(start, shards, step=True, default=default) for _ in range(length)]
            points, cost = self.call(run, points, draws)
            self.iterations += length
            self.count(length)
            history.append(cost)
            goals = to_goals(points.double() - start.double())
            taken = self.iterations - first
            stalled = (cost >= _STALLED**2 * history[(len(history) - 1) // 2]) & (
                taken >= _FIRST_STALL_CHECK
            )
            if holds(is_done(goals) | (stalled & self.may_stall)) or start.shape[-1] == 1:
                self.settled = True
                return goals
            if self.iterations >= limit:
                self.settled = taken >= _SETTLED
                return goals
