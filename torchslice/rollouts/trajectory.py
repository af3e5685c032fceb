"""The result of a particle rollout."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchslice._core.arrays import as_float64
from torchslice._core.checks import check_positive
from torchslice._core.numerics import TIME_ROUNDING, check_finite
from torchslice._core.pickling import Stored
from torchslice._core.progress import Progress
from torchslice._core.shards import Shards
from torchslice._core.times import clock_slack, step_at
from torchslice.constraints.base import Constraint
from torchslice.control.motion import Motion
from torchslice.laws.arrays import as_points
from torchslice.laws.tables import in_order
from torchslice.planning.arrival import is_local_optimum
from torchslice.planning.constrained.certification.sampled_slack import slacks_at
from torchslice.planning.constrained.enforcement import Enforcer
from torchslice.planning.replanning import judge_resumed, resume, unwrapped
from torchslice.rollouts.applied import AppliedCommands, AppliedMotion
from torchslice.rollouts.loop import record
from torchslice.rollouts.policies import Policy, TrackingPolicy, check_tracking, plan_policy
from torchslice.rollouts.sensing import SensedPolicy, with_sensor
from torchslice.slicing.verdict import has_converged
from torchslice.systems.sensor import Sensor


@dataclass(eq=False, repr=False)
class Trajectory(Stored):
    """States, inputs and energy, in physical coordinates.

    Attributes:
        times: The kept times, `(K + 1,)` in float64 on the CPU.
        states: The particles at those times, `(K + 1, ..., N, n)`.
        weights: The source's weights, or None if they are equal.
        converged: Whether the plan reached the target in every coordinate.
        residual: The final sliced distance to the target over the initial one, `(...)`.
        coordinate_errors: Each coordinate's 1-D W₂ to the target, in the target's standard
            deviations, `(..., n)`.
        iterations: How many sliced iterations the plan took; 0 if it landed without any.
        assignment: The row of the target that each particle took, `(..., N)`, if the plan landed.
        assignments: The same for each keyframe that landed, by its time. A spare has −1.
        arrived: Whether each particle met all its goals, `(..., N)`, if the plan landed or the
            plant is nonlinear.
        local_optimum: Whether a nonlinear plant's plan arrives, is feasible, and passed a test of
            stationarity. Even then, a quite different input may be cheaper.
        feasible: Whether every constraint holds at all times, between the kept ones too.
        margins: Each constraint's least slack `(..., C)`, from below. It is negative if broken.
        infeasibility: What the warning said, if the plan is not feasible.
        constraints: Those that the plan was given; none for other rollouts.

    With keyframes, `converged` covers them all, and the next four describe the last. From
    `converged` on, all are None under the paper's feedback. A stochastic rollout has
    `converged`, `residual` and `coordinate_errors`.
    """

    times: Tensor
    states: Tensor
    weights: Tensor | None
    _applied: AppliedCommands | AppliedMotion
    converged: bool | None = None
    residual: Tensor | None = None
    coordinate_errors: Tensor | None = None
    iterations: int | None = None
    assignment: Tensor | None = None
    assignments: dict[float, Tensor] | None = None
    arrived: Tensor | None = None
    local_optimum: bool | None = None
    feasible: bool | None = None
    margins: Tensor | None = None
    infeasibility: str | None = None
    constraints: tuple[Constraint, ...] = ()

    @property
    def final(self) -> Tensor:
        """The last state, `(..., N, n)`."""
        return self.states[-1]

    def control(self, t: float | Tensor) -> Tensor:
        """The physical input `(..., N, m)` at any time, between the grid's points too."""
        return self._applied.control(t).to(self.states.dtype)

    @property
    def controls(self) -> Tensor:
        """The input at each kept time but the last, `(K, ..., N, m)`."""
        return torch.stack([self.control(t) for t in self.times[:-1].tolist()])

    @property
    def energy(self) -> Tensor:
        """∫ E|u|² dt, with no factor ½, `(...)`."""
        return self.cumulative_energy[-1]

    @property
    def cumulative_energy(self) -> Tensor:
        """The energy spent up to each kept time, `(K + 1, ...)`."""
        return self._applied.energy().to(self.states.dtype)

    @property
    def transformed_energy(self) -> Tensor:
        """E_z = ∫ E|ż|² dt, in the normalized coordinates, `(...)`."""
        return self.cumulative_transformed_energy[-1]

    @property
    def cumulative_transformed_energy(self) -> Tensor:
        """E_z up to each kept time, `(K + 1, ...)`."""
        return self._applied.transformed_energy().to(self.states.dtype)

    def margins_at(self, times: Any) -> Tensor:
        """Each constraint's least slack over the swarm at increasing times, `(Q, ..., C)`."""
        if not (self.constraints and isinstance(self._applied, AppliedMotion)):
            raise ValueError("This trajectory has no constraints. Pass constraints= to ts.steer.")
        motion, shape = self._applied.motion, self.states.shape
        listed = as_float64(times, "times").reshape(-1).tolist()
        span = motion.system.plan_start, motion.system.horizon
        at = self.times.new_tensor([step_at(span, t)[1] for t in listed])
        if not len(at) or (at.diff() <= 0).any():
            raise ValueError("times must be one or more times, in increasing order.")
        sizes = shape[-1], motion.system.input_count(self.final)
        gauges = (constraint.gauge(*sizes) for constraint in self.constraints)
        slacks = torch.stack([slacks_at(motion, each, at, torch.float64) for each in gauges], -1)
        return slacks.reshape(len(at), *shape[1:-2], -1).to(self.states.dtype)

    def policy(
        self,
        tracking: float | str | None = "auto",
        sensor: Sensor | None = None,
        *,
        noise: float | None = None,
        after: Policy | None = None,
    ) -> Policy:
        """The feedback `u = policy(t, x, step=h)` that flies this plan. It does not plan again.

        Args:
            tracking: The time in which an error from the planned path should die down. With None,
                each particle only corrects its way to its goals, at the least energy. "auto" tracks
                a plan that has constraints, with gains that suit `step` and the input limits.
            sensor: With one, the policy takes readings in place of states, and runs a Kalman filter
                for each particle. Its `estimate` holds the states that it believes in.
            noise: The strength of white noise in the input that the filter should expect. By
                default it trusts its model for a sixteenth of the flight.
            after: The policy that flew the swarm until now. What it has learnt is kept.
        """
        applied, tracking = self._planned("policy"), check_tracking(tracking)
        rules = self.constraints, self.feasible is not False
        policy = plan_policy(self.times, applied.motion, applied.source.columns, *rules, tracking)
        if after is not None and not (isinstance(after, Policy) and after.shape == policy.shape):
            raise ValueError("after must be the policy of an earlier plan for the same swarm.")
        earlier = after.inner if isinstance(after, SensedPolicy) else after
        sensed = with_sensor(policy, sensor, noise)
        if isinstance(policy, TrackingPolicy) and isinstance(earlier, TrackingPolicy):
            policy.take_over(earlier)
        if isinstance(sensed, SensedPolicy) and isinstance(after, SensedPolicy):
            sensed.take_over(after)
        return sensed

    def replan(self, t: float | Tensor, x: Any) -> Trajectory:
        """The rest of this plan, from the states `x` at time `t`. Its times stay absolute.

        Each particle keeps its goals, and the search starts from this plan. States that break a
        constraint are led out of it soon, and `feasible` is then False.
        """
        applied, shards = self._planned("replan"), Shards()
        if applied.is_sharded:
            raise ValueError("A plan that was sharded cannot be replanned. Steer again from x.")
        motion, time = applied.motion, _time_before_the_end(t, self.times)
        points = as_points(in_order(x, applied.source.columns, "x"), "x")
        if points.shape != self.final.shape or points.device != self.final.device:
            raise ValueError(
                f"x must be the whole swarm, {tuple(self.final.shape)} on {self.final.device}, got "
                f"{tuple(points.shape)} on {points.device}."
            )
        check_finite(points, "x")
        source = applied.source.with_points(unwrapped(motion, time, points))
        source.columns = applied.source.columns
        enforcer = Enforcer(list(self.constraints), motion.system, source, shards, Progress())
        outcome = resume(motion, time, source.points, enforcer)
        start = outcome.motion.system.plan_start
        is_later = self.times > start + clock_slack(motion.system.horizon, math.inf)
        times = torch.cat([self.times.new_tensor([start]), self.times[is_later]])
        later = AppliedMotion(outcome.motion, times, source, shards)
        states = record(source.points, later.follow(shards), len(times), shards)
        arrived, fault = judge_resumed(
            motion, outcome.motion, lambda t: states[times.tolist().index(t)]
        )
        if not self.converged:
            fault = "it has the goals of a plan that did not converge"
        feasibility = outcome.judge(times, states)
        return replace(
            self,
            times=times,
            states=states,
            _applied=later,
            converged=has_converged("The new plan", fault),
            residual=self.residual if arrived.all() else None,
            coordinate_errors=self.coordinate_errors if arrived.all() else None,
            iterations=0,
            local_optimum=is_local_optimum(outcome.motion, arrived, feasibility.fault),
            assignments={t: rows for t, rows in (self.assignments or {}).items() if t > start},
            arrived=None if self.arrived is None else self.arrived & arrived,
            feasible=feasibility.fault is None,
            margins=feasibility.margins,
            infeasibility=feasibility.fault,
        )

    def _planned(self, method: str) -> AppliedMotion:
        if not isinstance(self._applied, AppliedMotion):
            raise ValueError(
                f"Only the trajectory of ts.steer or a PlannedRollout has a {method}(). For any "
                "other rollout, use rollout.policy(source, target)."
            )
        return self._applied

    def energy_bounds(self) -> tuple[Tensor, Tensor]:
        """E_z/q₊ and E_z/q₋ at each kept time. The second is infinite if underactuated."""
        system = self._applied.system.linear("energy_bounds")
        return system.energy_bounds(self.cumulative_transformed_energy)

    def __repr__(self) -> str:
        planned = "" if self.converged is None else f", converged={self.converged}"
        planned += ", local_optimum=True" * bool(self.local_optimum)
        planned += f", feasible={self.feasible}" if self.constraints else ""
        return (
            f"Trajectory(states of shape {tuple(self.states.shape)}, energy={self.energy}{planned})"
        )


def planned_motion(path: object, purpose: str) -> Motion:
    if not (isinstance(path, Trajectory) and isinstance(path._applied, AppliedMotion)):
        raise ValueError(f"{purpose} needs the trajectory of ts.steer or of a PlannedRollout.")
    return path._applied.motion


def _time_before_the_end(t: Any, times: Tensor) -> float:
    time, (first, last) = check_positive(t, "t", or_zero=True), times[[0, -1]].tolist()
    if not first * (1 - TIME_ROUNDING) <= time < last - clock_slack(last, math.inf):
        raise ValueError(
            f"t must lie in [{first:g}, {last:g}), before the plan's end, got {time:g}. "
            "To go on from the horizon, steer again."
        )
    return max(time, first)
