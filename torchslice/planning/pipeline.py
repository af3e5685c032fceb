"""Planning, as one pipeline of four steps. In this order, none undoes an earlier one.

1. Goals. Each particle gets a place in the target: `Slice`, `MatchColumns`, `Refine` and `Land`.
2. Pairing. Particles trade those places to lower the energy: `Reassign`.
3. Inputs. The plant's trajectory solver finds the cheapest input to them, unless a stage sets one.
4. Constraints. That input is bent until the constraints hold. It keeps the same goals.

The first two are the `stages`, among which a user may put more, and run once for each keyframe.
A user's list may
put goals after an input, which discards that input with a warning. A list with no `Reassign` still
has the goals that our own stages chose paired round any obstacles, or some could be out of reach.

`replanning` runs the last two steps from any time, with an earlier motion as the warm start.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch

from torchslice.control.system import System
from torchslice.laws.cloud import Cloud
from torchslice.laws.targets import Frame
from torchslice.planning.constrained.enforcement import Enforcer, Outcome
from torchslice.planning.goals.landing import Land
from torchslice.planning.goals.sliced import MatchColumns, Refine, Slice
from torchslice.planning.keyframes import conditions_of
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
    conditions, plans = conditions_of(system, frames), tuple[Plan, ...]()
    # A copy: the plan outlives this call, and a simulator may step the source in place.
    starts = source.points.to(torch.float64, copy=True)
    whole = {"plant": system, "starts": starts, "conditions": conditions, "gauges": enforcer.gauges}
    for count, frame in enumerate(frames, 1):
        earlier = plans[-1].boundary_values if plans else starts[..., :0]
        guess = plans[-1].chosen_motion if plans else None
        leg = system.leg(starts, conditions[:count], earlier, guess)
        part = source.with_points(conditions[count - 1].of(source.points))
        task = make_task(leg, part, frame, earlier=plans, **whole)
        plans = _run_stages(_first_plan(task), stages).frames
    outcome = enforcer.enforce(plans[-1].motion)
    return replace(plans[-1], chosen_motion=outcome.motion), outcome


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
