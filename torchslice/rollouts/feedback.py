"""The paper's rollouts: the sliced feedback, recomputed at every step."""

from __future__ import annotations

import warnings
from typing import Any

from torch import Tensor

from torchslice.checks import EnergyWarning, check_choice, has_values
from torchslice.cloud import Cloud
from torchslice.controller import SlicedControllerLayer, as_controller
from torchslice.discrepancy import measure
from torchslice.rollouts.grid import feedback_horizon, time_grid
from torchslice.rollouts.loop import ParticleRollout, StepLaw
from torchslice.rollouts.plants import Integrator, LinearPlant, Plant
from torchslice.rollouts.policies import Policy, VelocityPolicy, WaypointPolicy
from torchslice.rollouts.trajectory import Trajectory
from torchslice.slicer import Draw
from torchslice.systems import as_system
from torchslice.transport.laws import Law
from torchslice.transport.problem import checked_pair

# Algorithm 1 warns when it spends this many times what full actuation would.
_RUINOUS_RATIO = 10


class SlicedFeedback:
    """A controller prepared for one source, target and plant, in normalized coordinates."""

    def __init__(
        self, controller: SlicedControllerLayer, plant: Plant, source: Cloud, target: Law
    ) -> None:
        self.controller, self.plant, self.source = controller, plant, source
        discrepancy = controller.discrepancy
        self.problem = discrepancy._problem(source, plant.normalize_target(target))
        self._fixed: Draw | None = None
        if discrepancy.slicer.fixed is not None:
            self._fixed = self.draw()
            self.problem.presort(self._fixed.directions)

    def draw(self) -> Draw:
        slicer = self.controller.discrepancy.slicer
        return self._fixed or slicer.draw(self.source.points, self.problem.shards, step=True)

    def velocity(
        self, k: int, time: Tensor, z: Tensor, draw: Draw, step: float | None = None
    ) -> Tensor:
        """The normalized velocity at a time in step k, limited for holding it over `step`."""
        out = measure(self.problem, z.to(self.source.points.dtype), draw.directions)
        limit = draw.full_step / (step or self.plant.durations[k])
        return self.controller._velocity(time, out, self.plant.horizon, limit)

    def step_law(self, k: int) -> StepLaw:
        draw, plant = self.draw(), self.plant
        return lambda x: self.velocity(k, plant.times[k], plant.normalize(k, x), draw)


class FeedbackRollout(ParticleRollout):
    def __init__(self, controller: SlicedControllerLayer | None, *options: Any) -> None:
        super().__init__(*options)
        self.controller = as_controller(controller)

    def _plant(self, points: Tensor) -> Plant:
        raise NotImplementedError

    def _prepare(self, source: Any, target: Any) -> SlicedFeedback:
        cloud, law = checked_pair(source, target, self.controller.discrepancy.shards, values=True)
        return SlicedFeedback(self.controller, self._plant(cloud.points), cloud, law)

    def forward(self, source: Any, target: Any) -> Trajectory:
        """Steer the particles `source` `(..., N, n)` towards `target`."""
        feedback = self._prepare(source, target)
        return self._simulate(
            feedback.plant, feedback.source, feedback.problem.shards, feedback.step_law
        )

    def policy(self, source: Any, target: Any) -> Policy:
        """Feedback `u = policy(t, x)` for your own plant, where `x` is the whole swarm."""
        feedback = self._prepare(source, target)
        plant = feedback.plant
        if isinstance(plant, LinearPlant) and plant.kind == "finite_step":
            return WaypointPolicy(plant, feedback.source.points, feedback.step_law)
        return VelocityPolicy(plant, feedback.source.points, feedback.draw, feedback.velocity)


class IntegratorRollout(FeedbackRollout):
    """Steers ẋ = u with the sliced feedback, held constant over each step (section 3).

    Args:
        controller: The feedback law. The default is `SlicedControllerLayer()`.
        times: A step count, or an increasing grid that starts at 0. Unless the controller sets
            the horizon, it is 1 or the end of the grid, whichever is later.
        keep: Record every `keep`-th state and the last, or only the "ends".
        checkpoint: Recompute steps in the backward pass, so that its memory is O(√K).
        progress: Show a bar on long runs.

    >>> import torch
    >>> IntegratorRollout(times=4)(torch.zeros(1, 1), torch.ones(1, 1)).states.flatten()
    tensor([0.0000, 0.2500, 0.5000, 0.7500, 1.0000])
    """

    def __init__(
        self,
        controller: SlicedControllerLayer | None = None,
        times: int | Tensor = 60,
        *,
        keep: int | str = 1,
        checkpoint: bool = False,
        progress: bool = False,
    ) -> None:
        super().__init__(controller, times, keep, checkpoint, progress)
        time_grid(self.times, self._horizon())

    def _horizon(self) -> float:
        return feedback_horizon(self.times, self.controller.horizon, None)

    def _plant(self, points: Tensor) -> Plant:
        return Integrator(time_grid(self.times, self._horizon()), self._horizon())


class LTVRollout(FeedbackRollout):
    """Steers ẋ = A(t) x + B(t) u with the sliced feedback on z = L Φ(T, t) x (sections 5 and 6).

    Args:
        system: A `LinearSystem`, or a continuous python-control or SciPy state-space object.
        realization: "finite_step" is Algorithm 1, which makes each step's displacement of z with
            the local Gramian, for any controllable system. "instantaneous" is u = CᵀQ⁻¹ż, which
            needs full actuation.

    The other arguments are those of `IntegratorRollout`.
    """

    def __init__(
        self,
        system: Any,
        controller: SlicedControllerLayer | None = None,
        times: int | Tensor = 60,
        realization: str = "finite_step",
        *,
        keep: int | str = 1,
        checkpoint: bool = False,
        progress: bool = False,
    ) -> None:
        super().__init__(controller, times, keep, checkpoint, progress)
        check_choice(realization, "realization", ("finite_step", "instantaneous"))
        self.system, self.realization = as_system(system), realization
        time_grid(
            self.times, feedback_horizon(self.times, self.controller.horizon, self.system.horizon)
        )

    def _plant(self, points: Tensor) -> Plant:
        system = self.system.frozen()
        system.require_dimension(points.shape[-1])
        return LinearPlant(
            system, time_grid(self.times, system.horizon), self.realization, points.device
        )

    def forward(self, source: Any, target: Any) -> Trajectory:
        path = super().forward(source, target)
        if self.realization == "finite_step" and has_values(path.states):
            _warn_if_ruinous(path)
        return path


def _warn_if_ruinous(path: Trajectory) -> None:
    plant, speeds = path._plant, path._efforts.detach().diagonal(dim1=-2, dim2=-1).sum(-1)
    # With Q = I/T at all times, the same steps would cost T ∫|ż|² dt.
    even = plant.horizon * Integrator(plant.times, plant.horizon).energies(speeds).sum(0)
    ratio = (path.energy.detach() / even).nan_to_num(0).max().item()
    if ratio > _RUINOUS_RATIO:
        warnings.warn(
            f"The local Gramians are nearly singular, so these steps cost {ratio:,.0f} times what "
            "they would under even actuation, and more steps cost more. PlannedRollout reaches "
            "the target at nearly the least energy.",
            EnergyWarning,
            stacklevel=5,
        )
