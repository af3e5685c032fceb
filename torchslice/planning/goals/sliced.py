"""The stages that move the goals by sliced optimal transport (iterative distribution transfer).

Each iteration projects the goals and the target on some directions θ, finds the monotone 1-D map
T_θ on each, and takes the paper's full step

    x ← x + mean over θ of (T_θ(θ·x) − θ·x) θ / λ,

where λ, about 1/n, is the largest eigenvalue of the mean of θ θᵀ.

The iteration only chooses the goals; the particles then go straight to them. It needs no more of
the target than its 1-D quantiles, so it serves distributions, weights and shards. A plan that lands
on the target's own points skips it.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchslice._core.numerics import holds
from torchslice.planning.plan import Plan, Stage, Task
from torchslice.slicing.slicer import Draw
from torchslice.transport.problem import SlicedProblem

_ROUND = 8  # iterations between tests; more would wait less for a device, and overshoot more
# A stage has stalled when doubling its length left more than this fraction of the distance.
_STALLED = 0.88
_FIRST_STALL_CHECK = 32
# So long a stage is in its slow tail, whether or not it has stalled.
_SETTLED = 128
# Aim below the tolerance: the probes are few, and the last stage can add a little.
_MARGIN = 0.6
# `Refine` moves a coordinate freely if its share of the cost of moving them all is below this.
_CHEAP_SHARE = 1e-3


class Slice(Stage):
    """Full sliced steps in the normalized coordinates, where squared distance is energy."""

    def __call__(self, plan: Plan) -> Plan:
        task, start = plan.task, plan.goals
        if task.lands:
            return plan
        system, arrival = task.system, task.arrival
        spread = arrival.scale.norm(dim=-1) / start.shape[-1] ** 0.5
        # After a long shift, little of the distance is left while the shape is still all wrong.
        aim = torch.minimum(_MARGIN * task.tolerance * arrival.initial, _shape_aim(task) * spread)

        def is_done(goals: Tensor) -> Tensor:
            near = arrival.distance(goals) <= aim
            return near & (holds(near) and _is_sharp(task, goals))

        return _iterate(
            plan,
            arrival.problem(arrival.centred_target.mapped(system.normalize)),
            system.normalize(start - arrival.centre.unsqueeze(-2)).to(task.source.points.dtype),
            lambda moved: start + system.denormalize(moved),
            is_done,
            -(-task.max_iterations // 2),
        )


class MatchColumns(Stage):
    """One step along the coordinate axes, which sets each marginal."""

    def __call__(self, plan: Plan) -> Plan:
        if plan.task.lands:
            return plan
        return plan.with_goals(plan.goals - plan.task.arrival.match_columns(plan.goals)[0])


class Refine(Stage):
    """If coordinates of small scale are still off, steps in standardized coordinates.

    Those that are expensive to move are all but held still, which keeps what `Slice` won.
    """

    def __call__(self, plan: Plan) -> Plan:
        task, start = plan.task, plan.goals
        arrival = task.arrival

        def is_shaped(goals: Tensor) -> Tensor:
            return arrival.standardized(goals) <= _shape_aim(task)

        if task.lands or start.shape[-1] == 1 or holds(is_shaped(start)):
            return plan
        costs = task.system.normalize(arrival.scale.diag_embed()).square().sum(-1)
        mobility = 1 / (1 + costs / (_CHEAP_SHARE * costs.sum(-1, keepdim=True)))
        refined = _iterate(
            plan,
            arrival.problem(arrival.standard_target),
            arrival.standardize(start),
            lambda moved: start + moved * arrival.scale.unsqueeze(-2),
            is_shaped,
            task.max_iterations,
            (mobility / mobility.amax(-1, keepdim=True)).unsqueeze(-2),
        )
        return plan if refined is plan else MatchColumns()(refined)


def planning_count(dimension: int) -> int:
    """Six frames an iteration, or fewer in high dimension. Fewer frames would raise the energy."""
    return 1 if dimension == 1 else min(512, dimension * min(6, max(1, 256 // dimension)))


def _shape_aim(task: Task) -> Tensor:
    return (task.arrival.noise / 3).clamp_min(task.tolerance)


def _is_sharp(task: Task, goals: Tensor) -> bool:
    """Whether the shape is right at the target's local scale, or `Land` will make it so."""
    return task.landing.may_land or task.arrival.shape_fault(goals, task.tolerance) is None


def _iterate(
    plan: Plan,
    problem: SlicedProblem,
    start: Tensor,
    to_goals: Callable[[Tensor], Tensor],
    is_done: Callable[[Tensor], Tensor],
    limit: int,
    mobility: Tensor | None = None,
) -> Plan:
    """Iterate until the plan has taken `limit` in all. It waits for the device once a round."""
    task, dimension, first = plan.task, start.shape[-1], plan.iterations
    slicer, default = task.discrepancy.slicer, planning_count(dimension)
    mobility = None if mobility is None else mobility.to(start.dtype)

    def run(points: Tensor, draws: list[Draw]) -> tuple[Tensor, Tensor]:
        costs = []
        for directions, full_step in draws:
            field, cost = problem(points, directions)
            points = points - full_step * (field if mobility is None else field * mobility)
            costs.append(cost.detach())
        return points, torch.stack(costs).mean(0)

    points, history = start, []
    while plan.iterations < limit:
        length = min(_ROUND if dimension > 1 else 1, limit - plan.iterations)
        draws = slicer.draw_ahead(start, problem.shards, length, step=True, default=default)
        points, cost = task.call(run, points, draws)
        task.count(length)
        history.append(cost)
        goals, taken = to_goals(points.double() - start.double()), plan.iterations + length - first
        stalled = cost >= _STALLED**2 * history[(len(history) - 1) // 2]
        may_stop = task.may_stall and taken >= _FIRST_STALL_CHECK
        done = holds(is_done(goals) | (stalled & may_stop)) or dimension == 1
        plan = plan.with_goals(
            goals,
            iterations=first + taken,
            settled=done or taken >= _SETTLED,
            stalled=done or (taken >= _FIRST_STALL_CHECK and holds(stalled)),
        )
        if done or task.count.is_late:
            break
    return plan
