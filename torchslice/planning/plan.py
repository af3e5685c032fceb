"""The `Task` that was asked, the `Plan` that is decided so far, and the interface of a `Stage`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchslice._core.numerics import holds
from torchslice._core.pickling import Stored
from torchslice._core.progress import Progress
from torchslice.constraints.gauge import Gauge
from torchslice.control.boundary import BoundaryConditions
from torchslice.control.motion import Motion
from torchslice.control.system import System
from torchslice.laws.cloud import Cloud
from torchslice.laws.reading import Law
from torchslice.slicing.arrival import Arrival
from torchslice.slicing.discrepancy import SlicedDiscrepancy
from torchslice.slicing.verdict import DEFAULT_TOLERANCE, MOST_NOISE, Landing, Verdict, warn_user
from torchslice.transport.assignment.representatives import take_rows

_MORE = "more particles with even weights"


class LandChoice(NamedTuple):
    """Whether a plan lands, whether it may use the target's points at all, and how to make it."""

    lands: bool
    may_land: bool
    remedy: str
    is_paired: bool = False  # whether the user has said which row each particle takes


class Task:
    """One request to steer, which all the stages share.

    `call(function, *arguments)` runs work that may be recomputed in the backward pass, and
    `count(iterations)` advances the progress bar. `lands` says whether each particle is to end on
    a row of the target.

    There is a task for each keyframe, which holds the plans of the `earlier` ones. Its `source`,
    `target` and `system` have only the keyframe's states, while `starts`, `plant`, the boundary
    `conditions` and the constraints' `gauges` are those of the whole request, or of its act
    up to the next hold.
    """

    def __init__(
        self,
        system: System,
        source: Cloud,
        target: Law,
        discrepancy: SlicedDiscrepancy,
        tolerance: float | None,
        max_iterations: int,
        call: Callable[..., Any],
        count: Progress,
        landing: LandChoice,
        *,
        plant: System,
        starts: Tensor,
        conditions: BoundaryConditions,
        gauges: list[Gauge],
        earlier: tuple[Plan, ...],
    ) -> None:
        self.system, self.source, self.target = system, source, target
        self.discrepancy, self.max_iterations = discrepancy, max_iterations
        self.tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
        self.may_stall = tolerance is None
        self.call, self.count, self.landing, self.lands = call, count, landing, landing.lands
        self.plant, self.starts, self.earlier, self.gauges = plant, starts, earlier, gauges
        self.conditions = self.pins = conditions
        self.drifted = system.coast(self.starts)
        self.arrival = Arrival(discrepancy, source, target, self.drifted)


@dataclass(frozen=True, eq=False)
class Plan:
    """Each particle's goal, in float64 `(..., N, n)`, and the input that takes it there.

    Attributes:
        task: The `system`, `source`, `target` and options.
        goals: At first, where the particles end with no input.
        iterations: The sliced iterations spent so far.
        settled: Whether the last of them had made most of the progress that they could.
        stalled: Whether a higher `max_iterations` would change little or nothing.
        assignment: The row of the target that each goal is, `(..., N)`, once the plan has landed.
        is_routed: Whether the goals were paired by their routes round obstacles.
        is_within_noise: Whether adaptive directions have left only sampling noise to match.
    """

    task: Task
    goals: Tensor
    iterations: int = 0
    settled: bool = False
    chosen_motion: Motion | None = None
    assignment: Tensor | None = None
    stalled: bool = False
    is_routed: bool = False
    is_within_noise: bool = False

    @property
    def frames(self) -> tuple[Plan, ...]:
        """The plan of each keyframe so far, and this one last."""
        return (*self.task.earlier, self)

    @property
    def boundary_values(self) -> Tensor:
        """The goals of each keyframe so far, side by side."""
        return torch.cat([each.goals for each in self.frames], -1)

    @cached_property
    def motion(self) -> Motion:
        """The input that a stage has chosen, or else the system's cheapest to the goals."""
        system = self.task.system
        motion = self.chosen_motion or system.connect(self.task.starts, self.goals)
        if not isinstance(motion, Motion):
            raise ValueError(
                f"{type(system).__name__}.connect must return a Motion, got "
                f"{type(motion).__name__}. Return Motion(self, starts, control)."
            )
        return motion

    def with_goals(self, goals: Tensor, **changes: Any) -> Plan:
        """The plan that goes to other goals at the least energy. It forgets any assignment."""
        if not isinstance(goals, Tensor) or goals.shape != self.goals.shape:
            got = tuple(goals.shape) if isinstance(goals, Tensor) else type(goals).__name__
            raise ValueError(
                f"goals must be a tensor with a row for each particle, {tuple(self.goals.shape)}, "
                f"got {got}."
            )
        changes = {"chosen_motion": None, "assignment": None, "is_routed": False, **changes}
        return replace(self, goals=goals.double(), **changes)

    def with_input(
        self, control: Callable[[float], Tensor], breakpoints: Sequence[float] = ()
    ) -> Plan:
        """The plan that applies `control(t)`. It is judged by where that really leads."""
        task = self.task
        conditions = task.conditions[: len(self.frames)]
        motion = Motion(task.plant, task.starts, control, breakpoints, pins=conditions)
        return replace(self, chosen_motion=motion)

    def on_goal(self, final: Tensor) -> Tensor:
        """Which particles are on their goals, `(..., N)`."""
        return self._landing(final).landed

    def judge(self, final: Tensor) -> tuple[Tensor, Verdict, str | None]:
        """For the states that were reached: the residual, the errors, and any fault."""
        task, arrival = self.task, self.task.arrival
        residual, verdict = arrival.residual(final), arrival.judge(final, task.tolerance)
        if self.assignment is not None:
            if missed := self._missed(final):
                return residual, verdict, missed
            fault = verdict.fault()
            return residual, verdict, fault and f"the particles landed, but {fault}. Use {_MORE}"
        is_near = (task.may_stall and self.settled) or holds(residual <= task.tolerance)
        fault = verdict.fault() or arrival.shape_fault(final, task.tolerance)
        fault = fault or arrival.hidden_fault(final, task.tolerance)
        if is_near and fault is None:
            if doubt := arrival.blind_spot(verdict):
                warn_user(
                    f"The plan passed its tests, but {doubt}. If such shapes matter, use more "
                    f"points, or {task.landing.remedy}."
                )
            return residual, verdict, None
        left = f"{residual.max():.2%} of the sliced distance is left"
        found = f"{left}, and {fault}" if fault else left
        return residual, verdict, self._missed(final) or f"{found}. {self._advice()}"

    def _landing(self, final: Tensor) -> Landing:
        task, places = self.task, self.goals
        if self.assignment is not None and isinstance(task.target, Cloud):
            places = take_rows(task.target.points.double(), self.assignment)
        tolerance = None if task.may_stall else task.tolerance
        return Landing.of(final, places, task.arrival.scale, tolerance)

    def _missed(self, final: Tensor) -> str | None:
        fault = self._landing(final).fault()
        return fault and (
            f"{fault}. The input does not lead there: check the system's connect and any stage of "
            "your own, shorten the horizon of an unstable system, or raise tolerance"
        )

    def _advice(self) -> str:
        """Why the sliced iteration stopped short, and only the remedies that could help."""
        task, remedies = self.task, []
        if self.stalled:
            cause = f"The sliced plan stalled after {self.iterations} iterations"
        elif self.iterations:
            cause = f"The sliced plan was still improving after {self.iterations} iterations"
            remedies.append("raise time_limit" if task.count.is_late else "raise max_iterations")
        else:
            cause = "No stage ran the sliced iteration"
        if task.discrepancy.slicer.fixed is not None:
            remedies.append("use more directions, or random ones")
        # Too few particles cannot hold a target's tails, whether or not they land.
        is_fewer = isinstance(task.target, Cloud) and task.source.size < task.target.size
        if is_fewer or holds(task.arrival.noise >= MOST_NOISE):
            remedies.append(f"use {_MORE}")
        remedies += [task.landing.remedy, "raise tolerance"]
        return f"{cause}; {', or '.join(remedies)}"


def reordered(plan: Plan, order: Tensor) -> Plan:
    """The plan in which particle i takes the goal of particle `order[i]`."""
    assignment = None if plan.assignment is None else plan.assignment.gather(-1, order)
    goals = take_rows(plan.goals, order)
    return plan.with_goals(goals, assignment=assignment, is_routed=plan.is_routed)


class Stage(Stored, ABC):
    """One step of planning. Pass a list of them as `stages=` to `steer` or `PlannedRollout`."""

    @abstractmethod
    def __call__(self, plan: Plan) -> Plan:
        """Return `plan`, `plan.with_goals(...)` or `plan.with_input(...)`."""


def checked_stages(stages: Any) -> list[Stage]:
    if not isinstance(stages, Sequence) or not all(isinstance(each, Stage) for each in stages):
        raise ValueError(
            "stages must be a list of planning.Stage objects, such as "
            f"[*planning.default_stages(), MyStage()], got {stages!r}."
        )
    return list(stages)
