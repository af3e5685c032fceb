"""Planning, as one pipeline of four steps. In this order, none undoes an earlier one.

1. Goals. Each particle gets a place in the target: `Slice`, `MatchColumns`, `Refine` and `Land`.
2. Pairing. Particles trade those places to lower the energy: `Reassign`.
3. Inputs. The plant's trajectory solver finds the cheapest input to them, unless a stage sets one.
4. Constraints. That input is bent until the constraints hold. It keeps the same goals.

The first two are the `stages`, among which a user may put more, and run once for each keyframe.
A long show takes the first three in acts (see `keyframes`). A user's list may put goals after an
input, which discards that input with a warning. A list with no `Reassign` still has the goals that
our own stages chose paired round any obstacles, or some could be out of reach.

`replanning` runs the last two steps from any time, with an earlier motion as the warm start.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import torch

from torchslice.control.boundary import BoundaryCondition
from torchslice.control.chain import ChainedMotion
from torchslice.control.motion import Motion
from torchslice.control.system import System
from torchslice.laws.cloud import Cloud
from torchslice.laws.targets import Frame
from torchslice.planning.constrained.enforcement import Enforcer
from torchslice.planning.constrained.outcome import Outcome
from torchslice.planning.goals.landing import Land
from torchslice.planning.goals.sliced import MatchColumns, Refine, Slice
from torchslice.planning.holds import hold
from torchslice.planning.keyframes import LONG_SHOW, conditions_of, next_act
from torchslice.planning.pairing.reassign import Reassign
from torchslice.planning.pairing.routes import pair_by_routes
from torchslice.planning.plan import Plan, Stage, Task
from torchslice.slicing.verdict import warn_user

_GOAL_STAGES = Slice, MatchColumns, Refine, Land


def default_stages() -> list[Stage]:
    """The stages of `ts.steer`, in a new list that you may extend."""
    return [*(stage() for stage in _GOAL_STAGES), Reassign()]


def make_plan(
    system: System,
    source: Cloud,
    frames: Sequence[Frame],
    stages: Sequence[Stage],
    enforcer: Enforcer,
    make_task: Callable[..., Task],
) -> tuple[Plan, Outcome]:
    """The plan of the last keyframe, whose motion passes them all, and its constraints' outcome."""
    system = enforcer.limited(system)
    solver, n = system.trajectory_solver(), source.dimension
    # A copy: the plan outlives this call, and a simulator may step the source in place.
    starts = source.points.to(torch.float64, copy=True)
    # A user's stage or system may count on seeing the whole flight.
    is_ours = all(type(stage) in (*_GOAL_STAGES, Reassign) for stage in stages)
    may_cut = is_ours and not solver.is_opaque and len(frames) > LONG_SHOW
    plans, parts, conditions = list[Plan](), list[Motion](), list[BoundaryCondition]()
    start, x = system.plan_start, starts
    while ahead := frames[len(plans) :]:
        seen, kept = next_act(ahead, n, may_cut, not solver.finds_local_optima)
        own, done = conditions_of(ahead[:seen]), len(plans)
        window, act = solver.during(start, own[-1].time), tuple[Plan, ...]()
        whole = {
            "plant": window,
            "starts": x,
            "conditions": own,
            "gauges": enforcer.gauges_of(window),
        }
        for frame in ahead[:seen]:
            enforcer.count.describe(f"keyframe {done + len(act) + 1} of {len(frames)}")
            task = _next_task(act, source, frame, make_task, whole)
            act = _run_stages(_first_plan(task), stages).frames
        last = ahead[kept - 1]
        new = [act[-1].motion] if last.until is None else hold(act[-1], last.until)
        plans += act[:kept]
        parts += new
        conditions += [*own[: kept - 1], new[0].boundary_conditions[kept - 1]]
        conditions += [each.boundary_conditions[0] for each in new[1:]]
        if len(plans) < len(frames):
            start = conditions[-1].time
            x = new[-1].state(start)
    motion = parts[0] if len(parts) == 1 else ChainedMotion(system, parts, tuple(conditions))
    outcome, task = enforcer.enforce(motion), copy(plans[-1].task)
    task.plant, task.starts, task.earlier = system, starts, tuple(plans[:-1])
    task.conditions = task.pins = conditions_of(frames)
    return replace(plans[-1], task=task, chosen_motion=outcome.motion), outcome


def _next_task(
    earlier: tuple[Plan, ...],
    source: Cloud,
    frame: Frame,
    make_task: Callable[..., Task],
    whole: dict[str, Any],
) -> Task:
    starts, conditions = whole["starts"], whole["conditions"][: len(earlier) + 1]
    values = earlier[-1].boundary_values if earlier else starts[..., :0]
    guess = earlier[-1].chosen_motion if earlier else None
    leg = whole["plant"].leg(starts, conditions, values, guess)
    part = source.with_points(conditions[-1].of(source.points))
    return make_task(leg, part, frame, earlier=earlier, **whole)


def _first_plan(task: Task) -> Plan:
    """Each particle coasts, or goes to the goal that `Paired` gave it."""
    if not (task.landing.is_paired and isinstance(task.target, Cloud)):
        return Plan(task, task.drifted)
    goals = task.target.points.to(torch.float64, copy=True)
    rows = torch.arange(task.source.size, device=goals.device).expand(goals.shape[:-1])
    return Plan(task, goals, assignment=rows)


def _run_stages(plan: Plan, stages: Sequence[Stage]) -> Plan:
    steps: list[Callable[[Plan], Plan]] = list(stages)
    ours = [index for index, stage in enumerate(stages) if isinstance(stage, _GOAL_STAGES)]
    if ours and not any(isinstance(stage, Reassign) for stage in stages):
        steps.insert(
            ours[-1] + 1, lambda plan: plan if plan.chosen_motion else pair_by_routes(plan)
        )
    setter = None  # the user's stage whose input the plan has
    for step in steps:
        before, name = plan, type(step).__name__
        if not isinstance(plan := step(before), Plan):
            raise ValueError(f"{name} must return a Plan, got {plan!r}.")
        if setter is not None and plan.chosen_motion is None:
            warn_user(
                f"The input that {setter} set is not applied, because the later stage {name} "
                f"chose other goals. Put {setter} after it.",
                UserWarning,
            )
        if plan.chosen_motion is not before.chosen_motion:
            setter = None if plan.chosen_motion is None or isinstance(step, Reassign) else name
    return plan
