"""The paper's rollouts: the sliced feedback, recomputed at every step."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchslice._core.checks import EnergyWarning, check_choice
from torchslice._core.numerics import has_values
from torchslice.control.linear.dynamics import LinearDynamics
from torchslice.controller import SlicedControllerLayer, as_controller
from torchslice.laws.pairs import checked_pair
from torchslice.laws.reading import needs_grad
from torchslice.rollouts.applied import AppliedCommands
from torchslice.rollouts.loop import ParticleRollout, Step, StepLaw
from torchslice.rollouts.policies import Policy, VelocityPolicy, WaypointPolicy
from torchslice.rollouts.sliced_feedback import SlicedFeedback, take_step
from torchslice.rollouts.trajectory import Trajectory

# Algorithm 1 warns when it spends this many times what full actuation would.
_RUINOUS_RATIO = 10


class FeedbackRollout(ParticleRollout):
    _compiled_step: Callable[..., Step] | None = None

    def __init__(
        self,
        system: Any,
        controller: SlicedControllerLayer | None,
        realization: str,
        *options: Any,
    ) -> None:
        super().__init__(*options)
        self.controller = as_controller(controller)
        check_choice(realization, "realization", ("finite_step", "instantaneous"))
        self.system = self.controller.system_for(system, self.times)
        self.realization = realization

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Run each step through `torch.compile` with these arguments. One graph serves all."""
        self._compiled_step = torch.compile(take_step, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        # As with any compiled module, a copy starts uncompiled.
        return {
            key: value for key, value in super().__getstate__().items() if key != "_compiled_step"
        }

    def _prepare(self, source: Any, target: Any) -> SlicedFeedback:
        cloud, law = checked_pair(source, target, self.controller.discrepancy.shards, values=True)
        system = self._dynamics()
        system.require_dimension(cloud.dimension)
        grid = system.grid(self.times, waypoints=True)
        steps = system.steps(grid, self.realization, cloud.points.device)
        return SlicedFeedback(self.controller, system, steps, cloud, law)

    def _dynamics(self) -> LinearDynamics:
        return self.system.linear(type(self).__name__)

    def forward(self, source: Any, target: Any) -> Trajectory:
        """Steer the particles `source` `(..., N, n)` towards `target`."""
        feedback = self._prepare(source, target)
        steps, cloud = feedback.steps, feedback.source
        start, compiled = feedback.start(), self._compiled_step
        if compiled is not None:
            # The first step must look like the others, or it would get a graph of its own.
            start = start.clone(memory_format=torch.contiguous_format)
            if needs_grad(feedback.target, *self.parameters()) and not start.requires_grad:
                start = start.detach().requires_grad_()

        def step_law(k: int) -> StepLaw:
            if compiled is None:
                law = partial(take_step, feedback, steps, k)
            else:
                law = partial(compiled, feedback, steps.only(k), 0)
            draw = feedback.draw()
            if feedback.memory is None:
                return partial(law, draw)
            return lambda x: law(feedback.adapted(k, steps.normalize(k, x.detach()), draw), x)

        shards = feedback.problem.shards
        states, applied = self._simulate(feedback.system, steps, cloud, start, shards, step_law)
        if steps.has_waypoints and has_values(states):
            _warn_if_ruinous(applied)
        return Trajectory(steps.times[applied.kept], states, cloud.weights, applied)

    def policy(self, source: Any, target: Any) -> Policy:
        """Feedback `u = policy(t, x)` for your own plant, where `x` is the whole swarm."""
        feedback = self._prepare(source, target)
        return (WaypointPolicy if feedback.steps.has_waypoints else VelocityPolicy)(feedback)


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
        super().__init__(None, controller, "instantaneous", times, keep, checkpoint, progress)

    def _dynamics(self) -> LinearDynamics:
        # The horizon follows the controller and the grid, if either is changed later.
        return self.controller.system_for(None, self.times).linear("IntegratorRollout")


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
        super().__init__(system, controller, realization, times, keep, checkpoint, progress)


def _warn_if_ruinous(applied: AppliedCommands) -> None:
    even = applied.steps.even_energies(applied.efforts).sum(0)
    ratio = (applied.energy()[-1] / even).nan_to_num(0).max().item()
    if ratio > _RUINOUS_RATIO:
        warnings.warn(
            f"The local Gramians are nearly singular, so these steps cost {ratio:,.0f} times what "
            "they would under even actuation, and more steps cost more. PlannedRollout reaches "
            "the target at nearly the least energy.",
            EnergyWarning,
            stacklevel=5,
        )
