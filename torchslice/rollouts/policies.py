"""Feedback laws u = policy(t, x), for users who step their own simulator or robots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from torchslice._core.checks import check_positive
from torchslice._core.numerics import TIME_ROUNDING, check_finite
from torchslice._core.pickling import Stored
from torchslice._core.times import as_time, step_at
from torchslice.constraints.base import Constraint, OnColumns
from torchslice.constraints.limits import InputBounds
from torchslice.constraints.separation import Separation
from torchslice.control.motion import Motion
from torchslice.control.tracking.controller import Schedule, Tracker
from torchslice.laws.arrays import as_points
from torchslice.laws.tables import Names, in_order
from torchslice.rollouts.sliced_feedback import SlicedFeedback
from torchslice.slicing.slicer import Draw
from torchslice.slicing.verdict import warn_user

# An error of this fraction of a separation should not saturate the input. A larger fraction would
# give softer gains.
_CLOSE = 0.2
# The design of the gains takes time that is cubic in the states.
_MOST_TRACKED = 128

# An automatic tracking time that is over this share of the flight is too long to be of use.
_SLOWEST_SHARE = 0.75
_WALL_CLOCK = 1e8  # seconds, about three years: a later time is more likely a date than a duration


class Policy(Stored):
    """The input `(..., N, m)` for the swarm `x`, whose rows keep the source's order.

    If you hold each input for a time `step`, say so: the policy then returns the right input to
    hold, which matters most near the horizon. From the end of the time grid on, the input is 0,
    unless the policy tracks a path. If the last input was changed on its way to the plant, as by a
    `SafetyFilter`, pass what the plant got as `applied`. Only a tracking policy has a use for it.
    """

    # The names of the source's columns, if it was a table.
    columns: Names | None = None

    def __init__(self, times: Tensor, source: Tensor, inputs: int) -> None:
        self.shape, self.inputs = source.shape, inputs
        self.times: list[float] = times.tolist()

    def __call__(
        self, t: float | Tensor, x: Any, *, step: float | None = None, applied: Any = None
    ) -> Tensor:
        if step is not None:
            step = check_positive(step, "step")
        points = self._given(x)
        given = None if applied is None else self._read(applied, "applied", self.inputs)
        return self._act(float(t), points, step, given)

    def reset(self) -> None:
        """Forget the flight so far, and begin another."""

    def _given(self, x: Any) -> Tensor:
        return self.states(x)

    def states(self, x: Any, name: str = "x") -> Tensor:
        """`x` as checked states, with a table's columns in the source's order."""
        return self._read(in_order(x, self.columns, name), name, self.shape[-1])

    def _read(self, value: Any, name: str, columns: int) -> Tensor:
        rows, shape = as_points(value, name), (*self.shape[:-1], columns)
        if rows.shape != shape:
            raise ValueError(f"{name} must be the whole swarm, {shape}, got {tuple(rows.shape)}.")
        if rows.is_cpu:
            check_finite(rows, name)
        return rows

    def _act(self, t: float, points: Tensor, step: float | None, applied: Tensor | None) -> Tensor:
        if t >= self.times[-1]:
            return points.new_zeros(*self.shape[:-1], self.inputs)
        k, time = step_at(self.times, t)
        # A clock that adds up its steps reaches a grid time only to within rounding.
        slack = min(4 * TIME_ROUNDING * time, 1e-3 * (self.times[k + 1] - self.times[k]))
        if k + 2 < len(self.times) and self.times[k + 1] - time <= slack:
            k, time = k + 1, self.times[k + 1]
        return self._input(k, time, points, step).to(points.dtype)

    def _input(self, k: int, time: float, x: Tensor, step: float | None) -> Tensor:
        raise NotImplementedError


def _clipping_order(constraint: Constraint) -> tuple[bool, bool]:
    """Limits come after a user's own clip, and a box last, since a ball may shrink u out of it."""
    return isinstance(constraint, OnColumns), isinstance(constraint, InputBounds)


class GoalPolicy(Policy):
    """Brings each particle to its goals at the least energy, and never leaves an input limit.

    Attributes:
        feasible: Whether the motion that it tracks respects the constraints.
    """

    constraints: Sequence[Constraint] = ()
    feasible = True
    tracking: float | None = None

    def __init__(
        self,
        times: Tensor,
        motion: Motion,
        columns: Names | None = None,
        constraints: Sequence[Constraint] = (),
        feasible: bool = True,
    ) -> None:
        super().__init__(times, motion.starts, motion.system.input_count(motion.starts))
        self.motion, self.columns = motion, columns
        self.constraints, self.feasible = tuple(constraints), feasible

    @cached_property
    def goal(self) -> Tensor:
        """Where the plan ends, `(..., N, n)`."""
        return self.motion.state(self.times[-1])

    def _input(self, k: int, time: float, x: Tensor, step: float | None) -> Tensor:
        return self._clip(time, step, self.motion.feedback(time, x, step).to(x.dtype))

    def _clip(self, t: float, step: float | None, u: Tensor) -> Tensor:
        for constraint in sorted(self.constraints, key=_clipping_order):
            if constraint.applies_within(t, t + (step or 0.0)):
                u = constraint.clip(u)
        return u


class TrackingPolicy(GoalPolicy):
    """Holds each particle on its planned path, and after the horizon at its goal.

    Given `step`, it also learns a steady disturbance and cancels it, so call it in order of time.
    A time that is earlier than the last begins a new flight, as `reset()` does.

    Attributes:
        tracking: The time in which an error dies down. An automatic one is None until the first
        call.
    """

    def __init__(self, *arguments: Any, tracking: float | None) -> None:
        super().__init__(*arguments)
        self.tracking, self._warnings = tracking, set[str]()
        sizes = self.shape[-1], self.inputs
        gauges = (each.gauge(*sizes) for each in self.constraints if isinstance(each, Separation))
        spacings = {state: _CLOSE * (each.size or 0) for each in gauges for state in each.columns}
        self._tracker = Tracker(self.motion, tracking, spacings)

    def reset(self) -> None:
        self._tracker.reset()

    def expect(self, jitter: Tensor) -> None:
        """Choose gains that these errors of an estimate do not saturate."""
        self._tracker.jitter = jitter

    def take_over(self, earlier: TrackingPolicy) -> None:
        self._tracker.take_over(earlier._tracker)

    def _act(self, t: float, points: Tensor, step: float | None, applied: Tensor | None) -> Tensor:
        system = self.motion.system
        step_at([self.times[0], math.inf], t)
        if t > max(_WALL_CLOCK, 10 * self.times[-1]):
            self._warn_once(
                f"t is far past the horizon, {self.times[-1]:g}, so the policy only holds the "
                "goals. If t is a wall clock, subtract the time at which the flight began."
            )
        if (samples := system.sample_times) is not None:
            system.linear("A policy").matrices(self.shape[-1]).require_own_step(step)
            step = float(samples[1])
            t = step * round(t / step)  # The plant has states only at its steps.
        if step is None and self._tracker.settling is None and t < self.times[-1]:
            self._warn_once(
                "With no step=, the policy cannot choose gains that hold the path, so it only aims "
                "at the goals. Pass step=, or give tracking a time, or None to keep this behaviour."
            )
            return super()._act(t, points, step, applied)
        clip = partial(self._clip, t, step)
        u, schedule = self._tracker(max(t, self.times[0]), points, step, clip, applied)
        if step is not None:
            self.tracking = schedule.settling
            if not schedule.stands_delay:
                longer = ", or a longer tracking time" * bool(self._tracker.settling)
                self._warn_once(
                    f"With steps of {schedule.reference.step:g}, this policy is unstable if its "
                    f"inputs act one step late. If they may, use a shorter step{longer}."
                )
            self._check_gains(schedule, points)
        if t >= self.times[-1] and schedule.restless:
            self._warn_once(
                f"{schedule.restless} of the particles end in a state that no input can hold, "
                "within its limits, so they drift after the horizon. Give goals that are at rest, "
                "and check that the plan converged, since otherwise it ends elsewhere."
            )
        if t >= self.times[-1] and schedule.moving:
            self._warn_once(
                f"{schedule.moving} of the particles are still moving at the horizon, so they "
                "overshoot their goals, where no constraint is kept. End the target with a hold."
            )
        return u

    def _check_gains(self, schedule: Schedule, points: Tensor) -> None:
        duration = self.times[-1] - self.times[0]
        is_whole_flight = self._tracker.settling is None and self.times[0] == 0
        if is_whole_flight and schedule.settling > _SLOWEST_SHARE * duration:
            self._warn_once(
                f"With steps of {schedule.reference.step:g}, gains that stand a delay take "
                f"{schedule.settling:.3g} to remove an error, in a flight of {duration:g}. Use a "
                "shorter step, or if the inputs act at once, a tracking time of about six steps."
            )
        # A device is not asked, since that would wait for it.
        if points.is_cpu and (self._tracker.saturated_for > schedule.settling / 2).any():
            self._warn_once(
                "Some particles have asked for far more than their limits on the input for a "
                "while, so the policy may be losing them. Replan, or give tracking a longer time."
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            warn_user(message)


def plan_policy(
    times: Tensor,
    motion: Motion,
    columns: Names | None,
    constraints: Sequence[Constraint],
    feasible: bool,
    tracking: Any,
) -> GoalPolicy:
    """The policy of a plan, for what `check_tracking` returned."""
    arguments, states = (times, motion, columns, constraints, feasible), motion.starts.shape[-1]
    if tracking == "auto":
        # A user's own system has its own correction, and its velocity need not be differentiable.
        is_opaque = motion.system.trajectory_solver().is_opaque
        tracks = bool(constraints) and not is_opaque and states <= _MOST_TRACKED
        return TrackingPolicy(*arguments, tracking=None) if tracks else GoalPolicy(*arguments)
    if tracking is not None and states > _MOST_TRACKED:
        raise ValueError(
            f"A path is tracked in at most {_MOST_TRACKED} states, and these have {states}. "
            "Pass tracking=None."
        )
    return (
        GoalPolicy(*arguments)
        if tracking is None
        else TrackingPolicy(*arguments, tracking=tracking)
    )


def check_tracking(tracking: Any) -> float | str | None:
    if tracking is None or (isinstance(tracking, str) and tracking == "auto"):
        return tracking
    try:
        return check_positive(tracking, "tracking")
    except ValueError:
        raise ValueError(
            "tracking must be 'auto', None, or the positive time in which an error should die "
            f"down, got {tracking!r}."
        ) from None


class VelocityPolicy(Policy):
    """The sliced feedback at the present state. Directions hold still within a step of the grid."""

    def __init__(self, feedback: SlicedFeedback) -> None:
        points = feedback.source.points
        super().__init__(feedback.steps.times, points, feedback.system.input_count(points))
        self.feedback, self.columns = feedback, feedback.source.columns
        self._draws: dict[int, Draw] = {}

    def reset(self) -> None:
        if self.feedback.memory is not None:
            self.feedback.memory.forget()

    def _draw(self, k: int, time: float, x: Tensor) -> Draw:
        if k not in self._draws:
            self._draws[k] = self.feedback.draw()
        if self.feedback.memory is None:
            return self._draws[k]
        if time == self.times[0]:
            self.feedback.memory.forget()  # A new flight may differ in other directions.
        z = self.feedback.system.normalized_state(time, x.detach())
        return self.feedback.adapted(k, z, self._draws[k])

    def _input(self, k: int, time: float, x: Tensor, step: float | None) -> Tensor:
        system = self.feedback.system
        z, held = system.normalized_state(time, x), step or self.feedback.steps.durations[k]
        velocity = self.feedback.velocity(as_time(time), z, self._draw(k, time, x), held)
        return system.input_for(time, velocity)


class WaypointPolicy(VelocityPolicy):
    """Algorithm 1: samples the swarm on entering a step, then tracks where that step should end."""

    def __init__(self, feedback: SlicedFeedback) -> None:
        super().__init__(feedback)
        self._current, self._waypoint = -1, feedback.source.points

    def reset(self) -> None:
        super().reset()
        self._current = -1

    def _input(self, k: int, time: float, x: Tensor, step: float | None) -> Tensor:
        feedback, (start, end) = self.feedback, self.times[k : k + 2]
        if k != self._current or time == start:
            # Where the drift would have had the swarm at the start of the step.
            sampled = feedback.system.propagate(x, time, start)
            draw = self._draw(k, start, sampled)
            self._waypoint = feedback.advance(feedback.steps, k, draw, sampled)[1]
            self._current = k
        return feedback.system.track(time, end, x, self._waypoint, step)
