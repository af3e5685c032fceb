"""The stages that move the goals by sliced optimal transport (iterative distribution transfer).

Each iteration projects the goals and the target on some directions θ, finds the monotone 1-D map
T_θ on each, and takes the paper's full step

    x ← x + mean over θ of (T_θ(θ·x) − θ·x) θ / λ,

where λ, about 1/n, is the largest eigenvalue of the mean of θ θᵀ.

The iteration only chooses the goals; the particles then go straight to them. It needs no more of
the target than its 1-D quantiles, so it serves distributions, weights and shards. A plan that lands
on the target's own points skips it.

In high dimension the directions are adaptive (see `slicing.adaptive`), so that the goals move only
where the laws really differ. If that does not pass the verdict, random frames go on from there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchslice._core.numerics import holds
from torchslice.planning.goals.pursuit import Pursuit, is_adaptive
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
            adaptive=is_adaptive(task),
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

        if task.lands or plan.is_within_noise or start.shape[-1] == 1 or holds(is_shaped(start)):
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
            adaptive=task.discrepancy.slicer.adaptive is not None,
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


def _is_within_noise(task: Task, goals: Tensor) -> bool:
    """Whether the goals, once their columns are matched, are as good as a sample of the target."""
    goals = (goals - task.arrival.match_columns(goals)[0]).detach()
    return task.arrival.judge(goals, task.tolerance).fault() is None


def _iterate(
    plan: Plan,
    problem: SlicedProblem,
    start: Tensor,
    to_goals: Callable[[Tensor], Tensor],
    is_done: Callable[[Tensor], Tensor],
    limit: int,
    mobility: Tensor | None = None,
    *,
    adaptive: bool,
) -> Plan:
    """Iterate until the plan has taken `limit` in all. It waits for the device once a round."""
    task, dimension, first = plan.task, start.shape[-1], plan.iterations
    slicer, default = task.discrepancy.slicer, planning_count(dimension)
    chosen = slicer.adaptive
    mobility = None if mobility is None else mobility.to(start.dtype)

    def run(problem: SlicedProblem, points: Tensor, draws: list[Draw]) -> tuple[Tensor, Tensor]:
        costs = []
        for draw in draws:
            out, step = task.discrepancy.measure(problem, points, draw), draw.full_step
            if draw.share is not None:
                step = torch.as_tensor(step).to(points.dtype)[..., None, None]
            points = points - step * (out.field if mobility is None else out.field * mobility)
            costs.append(out.squared_distance.detach())
        return points, torch.stack(costs).mean(0)

    points, history, has_grown = start, list[Tensor](), True
    pursuit = Pursuit(task, problem, start, reduce=mobility is None) if adaptive else None
    while plan.iterations < limit:
        length = min(_ROUND if dimension > 1 else 1, limit - plan.iterations)
        if pursuit is None:
            draws = slicer.draw_ahead(start, problem.shards, length, step=True, default=default)
            points, cost = task.call(run, problem, points, draws)
        else:
            count = planning_count(max(2, pursuit.rank)) if chosen is None else chosen.count
            points, cost = pursuit.run(run, points, length, count)
        task.count(length)
        history.append(cost)
        taken = plan.iterations + length - first
        is_last = first + taken >= limit or task.count.is_late
        is_long = min(taken, len(history) * _ROUND) >= _FIRST_STALL_CHECK
        stalled = (cost >= _STALLED**2 * history[(len(history) - 1) // 2]) & is_long
        plan = replace(plan, iterations=first + taken)

        in_subspace = pursuit is not None and not pursuit.is_whole
        if pursuit is not None and in_subspace and not is_last:
            # Moving along some directions can reveal others. So search again for as long as that
            # finds any, and once more when the subspace is matched.
            is_matched = holds(cost == 0) or len(history) * _ROUND >= _SETTLED
            if (is_matched or has_grown) and (has_grown := pursuit.grows(points, ica=is_matched)):
                history = []
            if has_grown or not is_matched:
                continue

        goals = to_goals(points.double() - start.double())
        reached = is_done(goals)
        done = holds(reached | (stalled & task.may_stall)) or dimension == 1
        is_within_noise = in_subspace and task.may_stall and _is_within_noise(task, goals)
        if in_subspace and not is_last:
            # A subspace has no more to give. If the user left the choice, random frames go on.
            done = chosen is not None or is_within_noise or holds(reached)
            pursuit, history = None, []
        plan = plan.with_goals(
            goals,
            settled=done or taken >= _SETTLED,
            stalled=done or holds(stalled),
            is_within_noise=is_within_noise,
        )
        if done or task.count.is_late:
            break
    return plan
