"""The integrator ẋ = u. Towards a whole state it forms no matrix, so it serves any dimension."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchslice._core.checks import check_horizon
from torchslice._core.shards import Shards
from torchslice.control.boundary import BoundaryConditions, whole_state
from torchslice.control.linear.dynamics import LinearDynamics
from torchslice.control.linear.frozen import FrozenSystem
from torchslice.control.linear.least_energy import LeastEnergyMaps
from torchslice.control.linear.propagators.constant import ConstantPropagator
from torchslice.control.linear.riccati import RiccatiRecursion
from torchslice.control.linear.solver import LinearSolver
from torchslice.control.linear.steps import Steps
from torchslice.control.motion import Feedback, Motion
from torchslice.control.solver import TrajectorySolver
from torchslice.control.system import System
from torchslice.laws.cloud import Cloud
from torchslice.laws.moments import mean_square


class Integrator(LinearDynamics):
    """ẋ = u on [0, horizon], which `system=None` stands for. As in the paper, its z is x."""

    is_integrator = is_own_normal_form = True

    def __init__(self, horizon: float = 1.0) -> None:
        self.horizon = check_horizon(horizon)

    def velocity(self, t: float, x: Tensor, u: Tensor) -> Tensor:
        return u

    def connect(self, starts: Tensor, goals: Tensor) -> Motion:
        return StraightMotion(self, starts, goals)

    def matrices(self, dimension: int) -> FrozenSystem:
        identity = torch.eye(dimension, dtype=torch.float64, device="cpu")
        return FrozenSystem(ConstantPropagator(0 * identity, identity, self.horizon))

    def trajectory_solver(self) -> LinearSolver:
        return _IntegratorSolver(self)

    def arcs(self, pins: BoundaryConditions, dimension: int) -> LeastEnergyMaps:
        # A released method, which the library no longer calls.
        return LeastEnergyMaps(RiccatiRecursion(self.matrices(dimension), pins))

    def stretched(self, factor: float) -> System:
        return Integrator(self.horizon * factor)

    def normalized_velocity(self, t: float, u: Tensor) -> Tensor:
        return u

    def normalize(self, offsets: Tensor) -> Tensor:
        return offsets / math.sqrt(self.horizon - self.plan_start)

    def denormalize(self, offsets: Tensor) -> Tensor:
        return offsets * math.sqrt(self.horizon - self.plan_start)

    def input_count(self, states: Tensor) -> int:
        return states.shape[-1]

    def require_dimension(self, dimension: int) -> None:
        pass

    def propagate(self, x: Tensor, start: float, end: float) -> Tensor:
        return x

    def normalized_state(self, t: float, x: Tensor) -> Tensor:
        return x

    def input_for(self, t: float, velocity: Tensor) -> Tensor:
        return velocity

    def track(self, t: float, end: float, x: Tensor, goal: Tensor, step: float | None) -> Tensor:
        return (goal - x) / max(end - t, step or 0)

    def steps(self, times: Tensor, realization: str, device: torch.device) -> Steps:
        return IntegratorSteps(times)

    def __repr__(self) -> str:
        return f"Integrator(horizon={self.horizon})"


class _IntegratorSolver(LinearSolver):
    """Goes straight to a whole state at the horizon. Only other conditions need matrices."""

    def solve(
        self,
        starts: Tensor,
        conditions: BoundaryConditions,
        values: Tensor,
        guess: Motion | None = None,
    ) -> Motion:
        return self._serving(starts, conditions).solve(starts, conditions, values)

    def leg(
        self,
        starts: Tensor,
        conditions: BoundaryConditions,
        earlier: Tensor,
        guess: Motion | None = None,
    ) -> System:
        return self._serving(starts, conditions).leg(starts, conditions, earlier)

    def displacements(
        self, starts: Tensor, conditions: BoundaryConditions, values: Tensor
    ) -> Tensor:
        return self._serving(starts, conditions).displacements(starts, conditions, values)

    def feedback(self, motion: Motion) -> Feedback:
        return self._serving(motion.starts, motion.boundary_conditions).feedback(motion)

    def _serving(self, starts: Tensor, conditions: BoundaryConditions) -> TrajectorySolver:
        is_straight = conditions == whole_state(self.system.horizon, starts.shape[-1])
        return TrajectorySolver(self.system) if is_straight else LinearSolver(self.system)


class StraightMotion(Motion):
    """A constant velocity, which is the minimum-energy input of ẋ = u."""

    system: Integrator
    is_least_energy = True

    def __init__(self, system: Integrator, starts: Tensor, goals: Tensor) -> None:
        super().__init__(system, starts)
        self.goals, self.velocities = goals, (goals - starts) / (system.horizon - system.plan_start)

    def control(self, t: float) -> Tensor:
        return self.velocities

    def rounded(self, dtype: torch.dtype) -> Motion:
        motion = StraightMotion(self.system, self.starts.to(dtype), self.goals.to(dtype))
        motion.velocities = self.velocities.to(dtype)
        return motion

    def follow(self, times: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        starts, first = self.starts.to(self.goals), self.system.plan_start
        for time, energy in zip(times[1:].tolist(), self.transformed_energies(times), strict=True):
            yield starts.lerp(self.goals, (time - first) / (self.system.horizon - first)), energy

    def transformed_energies(self, times: Tensor) -> Iterator[Tensor]:
        powers = self.velocities.square().sum(-1)
        return (powers * duration for duration in times.diff().tolist())

    def sampler(self, times: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        times = (times - self.system.plan_start).to(self.velocities)
        return lambda rows, indices: (
            self.starts[rows] + times[indices, None] * self.velocities[rows]
        )

    def feedback(self, t: float, x: Tensor, step: float | None) -> Tensor:
        return self.system.track(t, self.system.horizon, x, self.goals.to(x.dtype), step)


class IntegratorSteps(Steps):
    def normalize(self, k: int, x: Tensor) -> Tensor:
        return x

    def advance(self, k: int, x: Tensor, command: Tensor) -> Tensor:
        if isinstance(duration := self.durations[k], Tensor):
            return x + command * duration
        return torch.add(x, command, alpha=duration)

    def control(self, k: int, t: float, command: Tensor) -> Tensor:
        return command

    def effort(self, source: Cloud, command: Tensor, shards: Shards) -> Tensor:
        return mean_square(source, command, shards)

    def energies(self, efforts: Tensor) -> Tensor:
        return (efforts.movedim(0, -1) * self.times.diff().to(efforts.device)).movedim(-1, 0)
