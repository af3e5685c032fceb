"""A controller that holds each particle on its planned path, and then at its goal.

With the error e = x − planned state, the input is

    u = clip(planned input − K e − G ŵ).

The disturbance observer compares each new error with what the last input should have caused,

    ŵ ← ŵ + L (e − (A e₋ + B δu₋) − ŵ).

That gives integral action. It cannot wind up under saturation, because δu₋ is the input after the
clip: an error that a saturated input explains is not taken for a disturbance.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchslice._core.pickling import Stored, stored_tuple
from torchslice._core.times import clock_slack, mean_over_step
from torchslice.control.equilibrium import equilibrium
from torchslice.control.linalg import each_times
from torchslice.control.motion import Motion
from torchslice.control.tracking.design import Design, Gains, probes, tuned
from torchslice.control.tracking.reference import Reference
from torchslice.control.tracking.saturation import GainLadder

Clip = Callable[[Tensor], Tensor]

# An error has died down after this many time constants, when a few per cent of it are left.
_SETTLING = 4.0
# With no step, the gains are those of this many holds over the horizon. More would make them
# stiffer than a coarse simulation can bear.
_NOMINAL_HOLDS = 20
# Limits on the automatic rate, times the horizon. Saturation does not bring it below the first. The
# second keeps a nonlinear plant within its linearization, for errors up to about 3 % of its trip.
_SLOWEST, _FASTEST_NONLINEAR = 8.0, 30.0
# An ordinary error, which should not saturate the input, as a fraction of each state's range.
_ORDINARY_ERROR = 5e-3
# Steps whose logarithms differ by less than this share their gains, and this many sets are kept.
_SAME_STEP, _MOST_SCHEDULES = 0.2, 8
# A particle arrives at rest if each state is within this fraction of its range from rest.
_AT_REST = 0.05
# An input is cut deeply if it loses this fraction of what is left.
_DEEP = 0.5
# A gap between two calls of more than this many steps says nothing of the disturbance.
_LONGEST_GAP = 3


class Schedule(NamedTuple):
    """The models and gains for one step. The last entry of each list serves after the horizon."""

    reference: Reference
    design: Design
    models: list[tuple[Tensor, Tensor]]  # A − I and B
    gains: list[Gains]
    ladder: GainLadder | None  # for a time-invariant plant whose input is limited
    rest: tuple[Tensor, Tensor]  # the state and the input of the final equilibrium
    can_rest: Tensor  # (..., N): whether there is one
    restless: int  # how many particles have none, or none within the limits on the input
    moving: int  # how many have one, but arrive in another state and so must brake
    stands_delay: bool  # of one step

    @property
    def settling(self) -> float:
        return _SETTLING / self.design.rate


@stored_tuple
class LastCall(NamedTuple):
    time: float
    step: float
    designed_step: float  # that of the gains which it used
    error: Tensor
    planned: Tensor
    given: Tensor


class Tracker(Stored):
    """The feedback of one flight.

    Args:
        settling: The time in which an error should die down, or None to choose it.
        spacings: For some states, an error that is large enough to matter.
    """

    jitter: Tensor | None = (
        None  # how far estimates of the states stray, if they come from a filter
    )

    def __init__(self, motion: Motion, settling: float | None, spacings: dict[int, float]) -> None:
        self.motion, self.settling, self.spacings = motion, settling, spacings
        self._schedules: list[Schedule] = []
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_schedules": []}

    def reset(self) -> None:
        self._estimate: Tensor | None = None  # ŵ over the step
        self._last: LastCall | None = None
        self.saturated_for: Any = 0.0  # for each particle, how long its input has been cut deeply

    def take_over(self, earlier: Tracker) -> None:
        """Begin with the disturbance that another has learnt."""
        self._estimate = earlier._estimate

    def schedule(self, step: float | None, clip: Clip) -> Schedule:
        """The one that was made for nearly this step, or else a new one."""
        if step is None:
            horizon = self.motion.system.horizon
            step = horizon / _NOMINAL_HOLDS if self.settling is None else self.settling / 40
        for known in self._schedules:
            if abs(math.log(step / known.reference.step)) < _SAME_STEP:
                return known
        # What is kept must serve in every gradient mode.
        with torch.inference_mode(False), torch.no_grad():
            self._schedules = [self._prepare(step, clip), *self._schedules[: _MOST_SCHEDULES - 1]]
        return self._schedules[0]

    def __call__(
        self, t: float, x: Tensor, step: float | None, clip: Clip, applied: Tensor | None
    ) -> tuple[Tensor, Schedule]:
        """The input to hold for `step`, and its gains. With no step, nothing is learnt or kept."""
        motion, system, last = self.motion, self.motion.system, self._last
        if step is not None and last is not None and t < last.time - self._slack(step):
            self.reset()
            last = None
        # One short hold, as at the end of a run, is not worth new gains.
        is_odd = step is not None and last is not None and step < 0.8 * last.step
        schedule = self.schedule(last.designed_step if is_odd and last else step, clip)
        rest_state, rest_input = schedule.rest
        if is_over := t >= system.horizon - self._slack(step):
            state, planned = rest_state, rest_input
        else:
            hold = step if system.sample_times is None else None
            state = schedule.reference.state(t)
            planned = mean_over_step(motion.control, t, hold, system.horizon, motion.breakpoints)
            if hold is not None and t + hold > system.horizon:
                planned = planned + rest_input * ((t + hold - system.horizon) / hold)
        error = system.state_error(x.double(), state)
        gains = schedule.gains[self._index(schedule, t)]
        ladder = schedule.ladder
        u = planned - (_times(gains.K, error) if ladder is None else ladder.correction(error, clip))
        if step is not None and last is not None:
            self._learn(self.schedule(last.designed_step, clip), last, t, error, applied)
        if step is not None and self._estimate is not None:
            u = u - _times(gains.G, self._estimate) * schedule.reference.step
        wanted = (u * schedule.can_rest[..., None] if is_over else u).to(x.dtype)
        u = clip(wanted)
        if step is not None:
            is_cut = (wanted - u).norm(dim=-1) > _DEEP * u.norm(dim=-1)
            self.saturated_for = (self.saturated_for + step) * is_cut
            self._last = LastCall(
                t, step, schedule.reference.step, error, planned, u.to(torch.float64, copy=True)
            )
        return u, schedule

    def _slack(self, step: float | None) -> float:
        return clock_slack(self.motion.system.horizon, step or 0.0)

    def _index(self, schedule: Schedule, t: float) -> int:
        t += self._slack(schedule.reference.step)
        return (
            -1 if t >= schedule.reference.horizon else bisect_right(schedule.reference.times, t) - 1
        )

    def _learn(
        self, schedule: Schedule, last: LastCall, t: float, error: Tensor, applied: Tensor | None
    ) -> None:
        step, k = schedule.reference.step, self._index(schedule, last.time)
        holds = (t - last.time) / step
        # At the horizon the planned state may jump to its equilibrium, which is no disturbance.
        if not 1e-3 < holds <= _LONGEST_GAP or (k == -1) != (self._index(schedule, t) == -1):
            return
        (growth, B), given = schedule.models[k], last.given if applied is None else applied.double()
        estimate = torch.zeros_like(error) if self._estimate is None else self._estimate
        change = _times(growth, last.error) + _times(B, given - last.planned) + step * estimate
        surprise = self.motion.system.state_error(error, last.error + holds * change)
        self._estimate = estimate + (schedule.gains[k].learning / step) * surprise

    def _prepare(self, step: float, clip: Clip) -> Schedule:
        motion, system = self.motion, self.motion.system
        solver = system.trajectory_solver()
        reference = solver.reference(motion, step)
        A, B, weights = reference.A, reference.B, solver.input_weights(motion)
        times = torch.linspace(
            system.plan_start, system.horizon, 33, device="cpu", dtype=torch.float64
        )
        states = torch.stack([reference.state(t) for t in times.tolist()])
        if self.settling is None:
            highest = _FASTEST_NONLINEAR / system.horizon if solver.finds_local_optima else math.inf
            saturates = self._saturation_test(states, motion.controls(times), clip)
            rates = _SLOWEST / system.horizon, highest
            design = tuned(*probes(A, B), step, rates, saturates, weights)
        else:
            design = Design(*probes(A, B), step, _SETTLING / self.settling, weights)
        moves = states.diff(dim=0) * (step / float(times[1] - times[0]))
        rest, last, can_rest = _final_rest(reference, design, states[-1], moves)
        if reference.holds:
            along = design.scheduled(A, B, reference.holds, last)
        else:
            along = design.steady(A, B)
        gains = [Gains(K, G, along.learning) for K, G in zip(along.K, along.G, strict=True)]
        identity = torch.eye(A.shape[-1]).to(A)
        models = [(a - identity, b) for a, b in (*zip(A, B, strict=True), last)]
        gains.append(design.steady(*last))
        is_held = can_rest & torch.isclose(clip(rest[1]), rest[1], atol=0).all(-1)
        ranges = (states.amax(0) - states.amin(0)).flatten(0, -2).amax(0)
        is_moving = ((rest[0] - states[-1]).abs() > _AT_REST * ranges + 1e-9 * ranges.max()).any(-1)
        checks = int((~is_held).sum()), int((is_held & is_moving).sum()), design.stands_delay(1)
        usual = rest[1].flatten(0, -2).mean(0)
        huge = 1e9 * (usual.abs().max() + 1) * torch.eye(len(usual)).to(usual)
        is_limited = not all(torch.equal(clip(each), each) for each in (huge, -huge))
        is_steady = not reference.holds and A.ndim == 3
        ladder = GainLadder(A, B, design, usual) if is_limited and is_steady else None
        return Schedule(reference, design, models, gains, ladder, rest, can_rest, *checks)

    def _saturation_test(
        self, states: Tensor, inputs: Tensor, clip: Clip
    ) -> Callable[[Tensor], bool]:
        """Whether gains K `(P, m, n)` answer an ordinary error with more than the room there is."""
        errors = _ORDINARY_ERROR * (states.amax(0) - states.amin(0)).flatten(0, -2).amax(0).cpu()
        for state, spacing in self.spacings.items():
            errors[state] = spacing
        if self.jitter is not None:
            errors = errors.maximum(self.jitter)
        usual = inputs.flatten(0, -2).mean(0)  # such as the thrust that carries a drone

        def saturates(K: Tensor) -> bool:
            answers = (K * errors).mT.flatten(0, -2).to(usual)
            wanted = usual + torch.cat([answers, -answers])
            return not torch.allclose(clip(wanted), wanted, atol=0)

        return saturates


def _final_rest(
    reference: Reference, design: Design, final: Tensor, moves: Tensor
) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor], Tensor]:
    """The state and the input at rest, A and B there, and which particles have such a rest.

    `moves` are the plan's changes of state in one hold, beside which the residual must be small.
    """
    units, arriving = design.units.to(final), reference.motion.control(reference.horizon)
    x, u = equilibrium(reference, final, arriving, units)
    residual = ((reference.last_hold(x, u)[0] - x) / units).norm(dim=-1)
    rounding = 1e-9 * ((x / units).norm(dim=-1) + u.norm(dim=-1) * math.sqrt(design.step))
    can_rest = residual <= 1e-3 * (moves / units).norm(dim=-1).max() + rounding
    x, u = x.where(can_rest[..., None], final), u.where(can_rest[..., None], 0)
    return (x, u), reference.last_hold(x, u.where(can_rest[..., None], arriving))[1:], can_rest


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """One matrix for all the rows, or one for each."""
    return vectors @ matrices.mT if matrices.ndim == 2 else each_times(matrices, vectors)
