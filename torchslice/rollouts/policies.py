"""Feedback laws u = policy(t, x), for users who step their own simulator or robots."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from torchslice._core.checks import check_positive
from torchslice._core.numerics import TIME_ROUNDING, check_finite
from torchslice._core.pickling import Stored
from torchslice._core.times import as_time, step_at
from torchslice.constraints.base import Constraint
from torchslice.constraints.limits import InputLimit
from torchslice.control.motion import Motion
from torchslice.laws.arrays import as_points
from torchslice.laws.tables import Names, in_order
from torchslice.rollouts.sliced_feedback import SlicedFeedback
from torchslice.slicing.slicer import Draw


class Policy(Stored):
    """The input `(..., N, m)` for the swarm `x`, whose rows keep the source's order.

    If you hold each input for a time `step`, say so: the policy then returns the right input to
    hold, which matters most near the horizon. From the end of the time grid on, the input is 0.
    """

    # The names of the source's columns, if it was a table.
    columns: Names | None = None

    def __init__(self, times: Tensor, source: Tensor, inputs: int) -> None:
        self.shape, self.inputs = source.shape, inputs
        self.times: list[float] = times.tolist()

    def __call__(self, t: float | Tensor, x: Any, *, step: float | None = None) -> Tensor:
        if step is not None:
            check_positive(step, "step")
        points = as_points(in_order(x, self.columns, "x"), "x")
        if points.shape != self.shape:
            raise ValueError(
                f"x must be the whole swarm, {tuple(self.shape)}, got {tuple(points.shape)}."
            )
        if points.is_cpu:
            check_finite(points, "x")
        if float(t) >= self.times[-1]:
            return points.new_zeros(*self.shape[:-1], self.inputs)
        k, time = step_at(self.times, t)
        # A clock that adds up its steps reaches a grid time only to within rounding.
        slack = min(4 * TIME_ROUNDING * time, 1e-3 * (self.times[k + 1] - self.times[k]))
        if k + 2 < len(self.times) and self.times[k + 1] - time <= slack:
            k, time = k + 1, self.times[k + 1]
        return self._input(k, time, points, step).to(points.dtype)

    def _input(self, k: int, time: float, x: Tensor, step: float | None) -> Tensor:
        raise NotImplementedError


class GoalPolicy(Policy):
    """Tracks each particle's planned motion, and never leaves an input limit.

    Attributes:
        feasible: Whether the motion that it tracks respects the constraints.
    """

    constraints: Sequence[Constraint] = ()
    feasible = True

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
        u = self.motion.feedback(time, x, step).to(x.dtype)
        # The limits come last, so that a user's own clip cannot undo them.
        for constraint in sorted(self.constraints, key=lambda each: isinstance(each, InputLimit)):
            u = constraint.clip(u)
        return u


class VelocityPolicy(Policy):
    """The sliced feedback at the present state. Directions hold still within a step of the grid."""

    def __init__(self, feedback: SlicedFeedback) -> None:
        points = feedback.source.points
        super().__init__(feedback.steps.times, points, feedback.system.input_count(points))
        self.feedback, self.columns = feedback, feedback.source.columns
        self._draws: dict[int, Draw] = {}

    def _draw(self, k: int) -> Draw:
        if k not in self._draws:
            self._draws[k] = self.feedback.draw()
        return self._draws[k]

    def _input(self, k: int, time: float, x: Tensor, step: float | None) -> Tensor:
        system = self.feedback.system
        z, held = system.normalized_state(time, x), step or self.feedback.steps.durations[k]
        velocity = self.feedback.velocity(as_time(time), z, self._draw(k), held)
        return system.input_for(time, velocity)


class WaypointPolicy(VelocityPolicy):
    """Algorithm 1: samples the swarm on entering a step, then tracks where that step should end."""

    def __init__(self, feedback: SlicedFeedback) -> None:
        super().__init__(feedback)
        self._current, self._waypoint = -1, feedback.source.points

    def _input(self, k: int, time: float, x: Tensor, step: float | None) -> Tensor:
        feedback, (start, end) = self.feedback, self.times[k : k + 2]
        if k != self._current or time == start:
            # Where the drift would have had the swarm at the start of the step.
            sampled = feedback.system.propagate(x, time, start)
            self._waypoint = feedback.advance(feedback.steps, k, self._draw(k), sampled)[1]
            self._current = k
        return feedback.system.track(time, end, x, self._waypoint, step)
