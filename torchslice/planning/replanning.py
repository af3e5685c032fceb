"""The last two steps of the pipeline, run again from where the swarm is.

Each particle keeps its goals, so there is nothing to pair. The earlier motion is the warm start of
both the trajectory solver and the constrained search. Of a flight that was planned in parts, only
the next one or two are planned again.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchslice._core.times import clock_slack
from torchslice.control.boundary import BoundaryConditions, whole_state, widths
from torchslice.control.chain import ChainedMotion
from torchslice.control.motion import Motion, met_values
from torchslice.control.nonlinear.angles import boundary_misses
from torchslice.control.sampling import even_times, step_times
from torchslice.planning.constrained.enforcement import Enforcer
from torchslice.planning.constrained.outcome import Outcome

# A goal is met within this fraction of the distance that the plan covers in that state.
_MET = 1e-4


def unwrapped(motion: Motion, time: float, x: Tensor) -> Tensor:
    """A copy of the states, with each angle in the turn that the motion has at `time`."""
    planned = motion.state(time).detach()
    turns = motion.system.state_error(x.detach().double(), planned) - (x.detach() - planned)
    return x + turns.where(turns.abs() > math.pi, 0).to(x.dtype)


def resume(motion: Motion, time: float, states: Tensor, enforcer: Enforcer) -> Outcome:
    """Plan from `states` at `time` to those of a motion's boundary values that lie ahead."""
    system = enforcer.limited(motion.system.trajectory_solver().starting_at(time))
    # A clock that is a rounding error short of a keyframe has passed it.
    passed = system.plan_start + clock_slack(system.horizon, math.inf)
    ahead = tuple(each for each in motion.boundary_conditions if each.time > passed)
    later = _kept_parts(motion, ahead)
    end = later[0].system.plan_start if later else system.horizon
    given = tuple(each for each in ahead if each.time <= end)
    if later:
        given = (*given[:-1], *whole_state(end, states.shape[-1]))
    values = met_values(motion, given)
    solver = system.trajectory_solver().during(system.plan_start, end).trajectory_solver()
    guess = motion.part_before(end) if solver.finds_local_optima else motion
    outcome = enforcer.enforce(solver.solve(states.double(), given, values, guess), guess)
    if not later:
        return outcome
    chain = ChainedMotion(system, [outcome.motion, *later], ahead)
    rest = ChainedMotion(solver.during(end, system.horizon), later, ahead[len(given) :])
    return enforcer.as_given(Outcome.joined(chain, [outcome, enforcer.certify(rest)]))


def _kept_parts(motion: Motion, ahead: BoundaryConditions) -> list[Motion]:
    """The later parts of a long flight, which a new plan rejoins.

    It does so at the next keyframe that fixes the whole state, or else a whole part further on.
    """
    later = [
        part for part in motion.parts_until(math.inf) if part.system.plan_start >= ahead[0].time
    ]
    whole = {each.time for each in ahead if len(each.states) == motion.starts.shape[-1]}
    return later if later and later[0].system.plan_start in whole else later[1:]


def judge_resumed(
    earlier: Motion, motion: Motion, state_at: Callable[[float], Tensor]
) -> tuple[Tensor, str | None]:
    """Which particles met the earlier motion's goals, `(..., N)`, and what to say if any missed."""
    conditions, n = motion.boundary_conditions, motion.starts.shape[-1]
    with torch.no_grad():
        steps = step_times(earlier)
        path = earlier.states(even_times(earlier, 8) if steps is None else steps)
        path = torch.cat([path, motion.starts[None]]).reshape(-1, n)
        ranges = path.amax(0) - path.amin(0)
        ranges = torch.maximum(ranges, 1e-2 * ranges.max())[None]
        goals = met_values(earlier)[..., -sum(widths(conditions)) :]
        reached = torch.cat([each.of(state_at(each.time)) for each in conditions], -1)
        allowed = _MET * torch.cat([each.of(ranges) for each in conditions], -1)
        allowed = allowed + 64 * torch.finfo(reached.dtype).eps * goals.abs().amax(-1, keepdim=True)
        misses = boundary_misses(motion.system, conditions, reached - goals).abs()
        arrived = (misses <= allowed).all(-1)
    if arrived.all():
        return arrived, None
    return arrived, (
        f"{int((~arrived).sum())} of {arrived.numel()} particles do not reach their goals in the "
        f"time that is left, and the worst misses by {misses.max():.3g}. Steer again from x, with "
        "a longer horizon"
    )
