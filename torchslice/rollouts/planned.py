"""The planned rollout: choose each particle's goal, then apply the cheapest input to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchslice._core.checks import check_count, check_positive
from torchslice._core.progress import progress_bar
from torchslice._core.times import grid_end
from torchslice.constraints.base import Constraint, checked_constraints
from torchslice.laws.cloud import Cloud
from torchslice.laws.targets import Frame, checked_frames
from torchslice.planning.arrival import is_local_optimum, judge_frames
from torchslice.planning.constrained.enforcement import Enforcer
from torchslice.planning.constrained.outcome import Outcome
from torchslice.planning.goals.landing import check_land, choose_landing
from torchslice.planning.keyframes import timed, with_keyframe_times
from torchslice.planning.pipeline import default_stages, make_plan
from torchslice.planning.plan import LandChoice, Plan, Stage, Task, checked_stages
from torchslice.planning.spares import with_spares
from torchslice.rollouts.applied import AppliedMotion
from torchslice.rollouts.loop import ParticleRollout, record, whole_grid
from torchslice.rollouts.policies import Policy, check_tracking, plan_policy
from torchslice.rollouts.sensing import with_sensor
from torchslice.rollouts.trajectory import Trajectory
from torchslice.slicing.discrepancy import SlicedDiscrepancy, as_discrepancy
from torchslice.slicing.verdict import check_tolerance, has_converged
from torchslice.systems import System, as_system
from torchslice.systems.sensor import Sensor, check_sensor


class PlannedRollout(ParticleRollout):
    """Finds each particle's goal, then applies the cheapest input that takes it there.

    A plan that has not arrived raises a `ConvergenceWarning` and sets `converged` to False.

    Args:
        system: A `System`, or a continuous python-control or SciPy model. None is ẋ = u.
        discrepancy: Supplies the directions, seed, bins and process group.
        times: A step count, or a grid from 0 to the horizon. It only sets where states are
            recorded. With no system, the horizon is the end of the grid, or else the last
            keyframe's time, or else 1. A `DiscreteSystem` is recorded at every step by default.
        land: Whether each particle ends on a row of the target. "auto" lands if the counts are
            equal, the weights are even, and there are no bins or shards. True also lands other
            clouds, on rows that represent the target. False plans by 1-D transport alone.
        constraints: Limits, obstacles and a separation, from `torchslice.constraints`. A plan that
            breaks one raises a `ConstraintWarning` and sets `feasible` to False.
        spares: Whether a target with fewer points than the source is a formation with one particle
            on each. The spare ones wait clear of it. Otherwise it is a law for all of them.
        time_limit: The seconds after which the searches stop, and the best plan so far is judged.
        tolerance: The fraction of the sliced distance that may be left. None aims for 1 %, but
            also accepts a plan that has settled nearer the target than a fresh sample of it lies.
            In a plan that lands, it is how far a particle may end from its row, in the target's
            standard deviations, and is at least 1e-4.
        max_iterations: The most sliced iterations, half of which are kept for small coordinates.
        stages: What makes the plan, in place of `planning.default_stages()`.
        keep, checkpoint, progress: As in `IntegratorRollout`.
    """

    constraints: Sequence[Constraint] = ()
    spares = False
    time_limit: float | None = None

    def __init__(
        self,
        system: Any = None,
        discrepancy: SlicedDiscrepancy | None = None,
        times: int | Tensor = 60,
        *,
        land: bool | str = "auto",
        constraints: Sequence[Constraint] = (),
        spares: bool = False,
        time_limit: float | None = None,
        tolerance: float | None = None,
        max_iterations: int = 512,
        stages: Sequence[Stage] | None = None,
        keep: int | str = 1,
        checkpoint: bool = False,
        progress: bool = False,
    ) -> None:
        super().__init__(times, keep, checkpoint, progress)
        self.system = None if system is None else as_system(system)
        self.land, self.constraints = check_land(land), checked_constraints(constraints)
        if not isinstance(spares, bool):
            raise ValueError(f"spares must be True or False, got {spares!r}.")
        if spares and land is False:
            raise ValueError("spares=True puts a particle on each place, so leave out land=False.")
        self.spares = spares
        self.time_limit = None if time_limit is None else check_positive(time_limit, "time_limit")
        self.discrepancy = as_discrepancy(discrepancy)
        self.tolerance = None if tolerance is None else check_tolerance(tolerance)
        self.max_iterations = check_count(max_iterations, "max_iterations")
        self.stages = None if stages is None else checked_stages(stages)
        whole_grid(self._system(), self.times)

    def _system(self, last_time: float | None = None) -> System:
        is_open = last_time is not None and isinstance(self.times, int)
        return as_system(self.system, last_time if last_time and is_open else grid_end(self.times))

    def _read(self, source: Any, target: Any) -> tuple[System, Cloud, list[Frame]]:
        cloud, frames = checked_frames(source, target, self.discrepancy.shards)
        system = self._system(frames[-1].end).snapshot()
        system.require_dimension(cloud.dimension)
        is_sharded = self.discrepancy.shards.group is not None
        if is_sharded and system.trajectory_solver().finds_local_optima:
            raise ValueError(
                "A NonlinearSystem cannot be used with a process group, since its metric and its "
                "pairing come from all the particles. Gather the clouds on one rank."
            )
        if self.time_limit is not None and is_sharded:
            raise ValueError(
                "time_limit cannot be used with a process group, whose ranks must stop together. "
                "Lower max_iterations instead."
            )
        return system, cloud, timed(system, frames)

    def _plan(self, system: System, source: Cloud, frames: list[Frame]) -> tuple[Plan, Outcome]:
        constraints = checked_constraints(self.constraints)
        stages = default_stages() if self.stages is None else list(self.stages)
        with progress_bar(self.progress, "planning", None, self.time_limit) as count:
            enforcer = Enforcer(constraints, system, source, self.discrepancy.shards, count)
            if self.spares:
                frames = with_spares(source, frames, enforcer.gauges)
            options = self.discrepancy, self.tolerance, self.max_iterations, self._call, count

            def task(leg: System, part: Cloud, frame: Frame, **whole: Any) -> Task:
                landing = LandChoice(True, True, "", is_paired=True)
                if not frame.is_paired:
                    land = self.land if frame.places is None else True
                    landing = choose_landing(land, part, frame.law, self.discrepancy, stages)
                return Task(leg, part, frame.law, *options, landing, **whole)

            return make_plan(system, source, frames, stages, enforcer, task)

    def forward(self, source: Any, target: Any) -> Trajectory:
        """Steer the particles `source` `(..., N, n)` to `target`."""
        system, cloud, frames = self._read(source, target)
        shards, grid = self.discrepancy.shards, whole_grid(system, self.times)
        # Refuses a record that would not fit before the plan is paid for.
        times = grid[self._kept_steps(len(grid) - 1, cloud.points)]
        times = with_keyframe_times(times, frames)
        plan, outcome = self._plan(system, cloud, frames)
        applied = AppliedMotion(plan.motion, times, cloud, shards)
        states = record(cloud.points, applied.follow(shards), len(times), shards)
        arrival = judge_frames(plan, lambda t: states[times.tolist().index(t)])
        feasibility = outcome.judge(times, states)
        rows = [_own_rows(each, frame) for each, frame in zip(plan.frames, frames, strict=True)]
        landed = zip(frames, rows, strict=True)
        return Trajectory(
            times,
            states,
            cloud.weights,
            applied,
            converged=has_converged("The plan", arrival.fault),
            residual=arrival.residual,
            coordinate_errors=arrival.coordinate_errors,
            iterations=plan.iterations,
            assignment=rows[-1],
            assignments={each.time or 0.0: own for each, own in landed if own is not None},
            arrived=arrival.arrived,
            local_optimum=is_local_optimum(plan.motion, arrival.arrived, feasibility.fault),
            constraints=tuple(self.constraints),
            feasible=feasibility.fault is None,
            margins=feasibility.margins,
            infeasibility=feasibility.fault,
        )

    def policy(
        self,
        source: Any,
        target: Any,
        *,
        tracking: float | str | None = "auto",
        sensor: Sensor | None = None,
        noise: float | None = None,
    ) -> Policy:
        """Plan, and return the feedback `u = policy(t, x)`. `Trajectory.policy` describes it."""
        tracking = check_tracking(tracking)
        system, cloud, frames = self._read(source, target)
        check_sensor(sensor, cloud.dimension)
        grid, (plan, outcome) = whole_grid(system, self.times), self._plan(system, cloud, frames)
        has_converged("The plan", judge_frames(plan, plan.motion.state).fault)
        feasible = outcome.judge(grid, cloud.points).fault is None
        policy = plan_policy(grid, plan.motion, cloud.columns, self.constraints, feasible, tracking)
        return with_sensor(policy, sensor, noise)


def _own_rows(plan: Plan, frame: Frame) -> Tensor | None:
    """The plan's assignment, with −1 for a spare, whose row the user's target does not have."""
    if plan.assignment is None or not isinstance(frame.law, Cloud):
        return None
    return plan.assignment.where(plan.assignment < frame.law.size, -1)


def steer(
    source: Any,
    target: Any,
    system: Any = None,
    seed: int | None = None,
    *,
    land: bool | str = "auto",
    constraints: Sequence[Constraint] = (),
    spares: bool = False,
    time_limit: float | None = None,
    tolerance: float | None = None,
    max_iterations: int = 512,
    times: int | Tensor = 60,
    stages: Sequence[Stage] | None = None,
    keep: int | str = 1,
    progress: bool = False,
) -> Trajectory:
    """Steer `source` to `target` at nearly the least energy: `PlannedRollout` with its defaults.

    The laws may be tensors, NumPy arrays or `Cloud`s, and the target also a Gaussian or a mixture,
    `Paired`, a `Marginal` or `Keyframes`. `seed` fixes the directions of a plan that does not land,
    and `PlannedRollout` describes the other arguments.

    >>> import torch
    >>> source = torch.randn(500, 2)
    >>> path = steer(source, source + torch.tensor([3.0, 4.0]), seed=0)
    >>> path.converged, round(path.energy.item(), 2)
    (True, 25.0)
    """
    rollout = PlannedRollout(
        system,
        SlicedDiscrepancy(seed=seed),
        times,
        land=land,
        constraints=constraints,
        spares=spares,
        time_limit=time_limit,
        tolerance=tolerance,
        max_iterations=max_iterations,
        stages=stages,
        keep=keep,
        progress=progress,
    )
    return rollout(source, target)
