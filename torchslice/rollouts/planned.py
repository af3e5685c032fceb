"""Plan with the sliced iteration, then go straight to the goal at the least energy."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchslice.checks import ConvergenceWarning, check_count
from torchslice.cloud import Cloud
from torchslice.controller import as_discrepancy
from torchslice.discrepancy import SlicedDiscrepancy
from torchslice.rollouts.arrival import Arrival, Verdict
from torchslice.rollouts.grid import time_grid
from torchslice.rollouts.loop import ParticleRollout, progress_bar
from torchslice.rollouts.planner import Planner, holds
from torchslice.rollouts.plants import Integrator, LinearPlant, Plant
from torchslice.rollouts.policies import GoalPolicy, Policy
from torchslice.rollouts.trajectory import Trajectory
from torchslice.systems import as_system
from torchslice.transport.problem import checked_pair

_DEFAULT_TOLERANCE = 0.01


class PlannedRollout(ParticleRollout):
    """Finds each particle's goal by 1-D transport, then applies u = Cₜᵀ (z_goal − z₀).

    That is the cheapest input to the goal for any controllable system, and costs E|z_goal − z₀|².
    A plan that has not arrived raises a `ConvergenceWarning` and sets `converged` to False.

    Args:
        system: A `LinearSystem` or a continuous state-space object. None is ẋ = u.
        discrepancy: Supplies the directions, seed, bins and process group.
        times: A step count, or a grid from 0 to the horizon. It only sets where states are
            recorded. With no system, the end of the grid is the horizon.
        tolerance: The fraction of the sliced distance that may be left. None aims for 1 %, but
            also accepts a plan that has settled nearer the target than a fresh sample of it lies.
        max_iterations: The most sliced iterations, half of which are kept for small coordinates.
        keep, checkpoint, progress: As in `IntegratorRollout`.
    """

    def __init__(
        self,
        system: Any = None,
        discrepancy: SlicedDiscrepancy | None = None,
        times: int | Tensor = 60,
        *,
        tolerance: float | None = None,
        max_iterations: int = 512,
        keep: int | str = 1,
        checkpoint: bool = False,
        progress: bool = False,
    ) -> None:
        super().__init__(times, keep, checkpoint, progress)
        if tolerance is not None and not 0 <= tolerance < math.inf:
            raise ValueError(f"tolerance must be None or a fraction from 0 up, got {tolerance!r}.")
        self.system = None if system is None else as_system(system)
        self.discrepancy = as_discrepancy(discrepancy)
        self.tolerance = tolerance
        self.max_iterations = check_count(max_iterations, "max_iterations")
        self._grid()

    def _grid(self) -> Tensor:
        if self.system is None:
            return time_grid(self.times, 1.0) if isinstance(self.times, int) else self.times
        grid, horizon = time_grid(self.times, self.system.horizon), self.system.horizon
        if grid[-1] < horizon * (1 - 1e-6):
            raise ValueError(
                f"times ends at {grid[-1].item():g}, but the plan arrives only at the system's "
                f"horizon, {horizon:g}. Extend the grid to it."
            )
        grid[-1] = horizon
        return grid

    def _plant(self, points: Tensor) -> Plant:
        grid = self._grid()
        if self.system is None:
            return Integrator(grid, grid[-1].item())
        system = self.system.frozen()
        system.require_dimension(points.shape[-1])
        return LinearPlant(system, grid, "planned", points.device)

    def _plan(self, plant: Plant, source: Cloud, target: Any) -> tuple[Planner, Tensor, Tensor]:
        """The finished planner, the goals, and the command that reaches them."""
        drifted, normalizer = source.points, None
        if isinstance(plant, LinearPlant):
            device = drifted.device
            drifted = drifted.double() @ plant.system.transition(plant.horizon, 0.0).mT.to(device)
            normalizer = plant.system.target_normalizer.to(device)
        arrival = Arrival(self.discrepancy, source, target, drifted)
        tolerance = _DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance
        with progress_bar(self.progress, "planning", None) as count:
            planner = Planner(
                arrival, tolerance, self.tolerance is None, self.max_iterations, self._call, count
            )
            goals = planner.goals(drifted.double(), normalizer)
        moves = goals - drifted
        return (
            planner,
            goals,
            moves / plant.horizon if normalizer is None else moves @ normalizer.mT,
        )

    def forward(self, source: Any, target: Any) -> Trajectory:
        """Steer the particles `source` `(..., N, n)` to `target`."""
        cloud, law = checked_pair(source, target, self.discrepancy.shards, values=True)
        plant = self._plant(cloud.points)
        # Refuses a record that would not fit before the plan is paid for.
        self._kept_steps(plant, cloud.points)
        planner, _, command = self._plan(plant, cloud, law)
        path = self._simulate(plant, cloud, self.discrepancy.shards, command)
        verdict = planner.arrival.judge(path.final)
        return replace(
            path,
            converged=_has_converged(planner, verdict),
            residual=verdict.residual,
            coordinate_errors=verdict.coordinate_errors,
            iterations=planner.iterations,
        )

    def policy(self, source: Any, target: Any) -> Policy:
        """Feedback `u = policy(t, x)` that tracks each particle's goal, whatever disturbs it."""
        cloud, law = checked_pair(source, target, self.discrepancy.shards, values=True)
        plant = self._plant(cloud.points)
        planner, goals, _ = self._plan(plant, cloud, law)
        _has_converged(planner, planner.arrival.judge(goals))
        return GoalPolicy(plant, cloud.points, goals)


def _has_converged(planner: Planner, verdict: Verdict) -> bool:
    """Judge a plan, and warn if it fails."""
    allowed = planner.arrival.noise.clamp_min(planner.tolerance)
    worst = verdict.coordinate_errors.amax(-1)
    is_near = (verdict.residual <= planner.tolerance) | (planner.may_stall and planner.settled)
    if holds(is_near & (torch.maximum(worst, verdict.standardized) <= allowed)):
        return True
    warnings.warn(
        f"The plan did not converge in {planner.iterations} iterations: "
        f"{verdict.residual.max().item():.2%} of the sliced distance is left, which is "
        f"{verdict.standardized.max().item():.3g} standard deviations over all slices and "
        f"{worst.max().item():.3g} in the worst coordinate. Raise max_iterations, use more "
        "directions, or use more particles with more even weights.",
        ConvergenceWarning,
        stacklevel=3,
    )
    return False


def steer(
    source: Any,
    target: Any,
    system: Any = None,
    seed: int | None = None,
    *,
    times: int | Tensor = 60,
    keep: int | str = 1,
    progress: bool = False,
) -> Trajectory:
    """Steer `source` to `target` at nearly the least energy: `PlannedRollout` with its defaults.

    The laws may be tensors, NumPy arrays or `Cloud`s, and the target also a Gaussian or a mixture.

    >>> source = torch.randn(500, 2)
    >>> path = steer(source, source + torch.tensor([3.0, 4.0]), seed=0)
    >>> path.converged, round(path.energy.item(), 2)
    (True, 25.0)
    """
    rollout = PlannedRollout(
        system, SlicedDiscrepancy(seed=seed), times, keep=keep, progress=progress
    )
    return rollout(source, target)
