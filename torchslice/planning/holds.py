"""Holds: a formation in which the particles arrive at rest, and stay until a later time."""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.control.boundary import whole_state, widths
from torchslice.control.equilibrium import HeldMotion, equilibrium
from torchslice.control.motion import Motion
from torchslice.control.sampling import even_times, step_times
from torchslice.planning.plan import Plan

# To measure a hold's drift, the plant is advanced by a short step at this many times in it.
_LOOKS = 8
# How far a particle may drift over a hold, as a fraction of how far it came. That allows for a
# nonlinear solver's error.
_DRIFT = 1e-4


def hold(plan: Plan, until: float) -> tuple[Motion, HeldMotion]:
    """The plan's motion, changed to end at rest if its goals allow that, and the hold after it."""
    motion = plan.motion
    system, (*earlier, last) = motion.system, motion.boundary_conditions
    solver, samples = system.trajectory_solver(), system.sample_times
    later = solver.during(last.time, until)
    step = min(until - last.time, last.time - system.plan_start) / _LOOKS
    step = step if samples is None else float(samples[1])
    x, u = motion.state(last.time).clone(), motion.control(last.time)
    if solver.finds_local_optima and torch.is_grad_enabled() and u.requires_grad:
        raise ValueError(
            "Gradients do not pass through a nonlinear plant's hold. Steer under torch.no_grad()."
        )
    may_solve = motion.is_least_energy or (
        solver.finds_local_optima and not solver.why_rigid(motion)
    )
    if may_solve:
        # An angle stays in the turn in which it arrives.
        goal = x.clone()
        goal[..., list(last.states)] = plan.goals
        x = x - system.state_error(x, goal)
    # From 0, a linear plant gets the least of the inputs that hold it.
    first = u if solver.finds_local_optima else torch.zeros_like(u)
    rest, u = equilibrium(solver.reference(motion, step), x, first, x.new_ones(x.shape[-1]))
    held = HeldMotion(later, rest if may_solve else x, u)
    with torch.no_grad():
        steps = step_times(motion)
        way = motion.states(even_times(motion, _LOOKS) if steps is None else steps)
        rounding = 16 * torch.finfo(plan.task.source.points.dtype).eps * x.abs().max()
        allowed = _DRIFT * (way - x).abs().max() + rounding + 1e-9 * u.abs().max()
        _require_rest(held, step, allowed)
    if may_solve and len(last.states) < x.shape[-1]:
        values = torch.cat([plan.boundary_values[..., : sum(widths(tuple(earlier)))], rest], -1)
        conditions = (*earlier, *whole_state(last.time, x.shape[-1]))
        motion = solver.solve(motion.starts, conditions, values, motion)
    return motion, held


def _require_rest(held: HeldMotion, step: float, allowed: Tensor) -> None:
    system, x = held.system, held.starts
    start, end = system.plan_start, system.horizon
    steps = round((end - start) / step)
    times = {start + step * (k * (steps - 1) // (_LOOKS - 1)) for k in range(_LOOKS)}
    moves = [(system.advance(held, x, t, min(t + step, end))[0] - x).abs() for t in times]
    drifts: Tensor = steps * torch.stack(moves).amax(0).flatten(0, -2).nan_to_num(torch.inf)
    if (is_moving := drifts > allowed).any():
        row, state = (int(each) for each in is_moving.nonzero()[0])
        raise ValueError(
            f"The keyframe from t = {start:g} to {end:g} cannot be held: no constant input keeps "
            f"state {state} of particle {row % x.shape[-2]} still there. Give a formation at "
            "rest, or a Marginal of the positions alone. To pass it in motion, give it one time."
        )
