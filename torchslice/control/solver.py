"""The trajectory solver: all that the planner needs to know about a kind of plant.

A solver answers the boundary-value problem of one particle, for many particles at once:

    minimize ∫ |u|² dt   subject to the dynamics, x(start) = x₀, and the boundary conditions.

`start` is the system's `plan_start`. Linear plants have `linear.solver.LinearSolver`, and nonlinear
ones `nonlinear.solver.ShootingSolver`. The base class serves a user's own `System`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchslice._core.times import mean_over_step
from torchslice.control.boundary import BoundaryConditions, whole_state
from torchslice.control.motion import Feedback, Motion
from torchslice.control.parameterization import Parameterization
from torchslice.control.tracking.reference import Reference

if TYPE_CHECKING:
    from torchslice.control.system import System


class TrajectorySolver:
    """Leaves the work to the system's own `connect` and `correction`.

    Attributes:
        finds_local_optima: Whether a quite different input may be cheaper than the one it finds.
    """

    finds_local_optima = False

    def __init__(self, system: System) -> None:
        self.system = system

    def solve(
        self,
        starts: Tensor,
        conditions: BoundaryConditions,
        values: Tensor,
        guess: Motion | None = None,
    ) -> Motion:
        """The cheapest motion that it can find from `starts` through `values`.

        `guess` is a motion of the same particles, which an iterative solver takes as a warm start.
        """
        self._require_whole_state(conditions, starts)
        return self.system.connect(starts, values)

    def leg(
        self,
        starts: Tensor,
        conditions: BoundaryConditions,
        earlier: Tensor,
        guess: Motion | None = None,
    ) -> System:
        """The `Leg` in which the planner chooses the last condition's values.

        `earlier` holds the values of the other conditions, and `guess` may be a motion through
        them.
        """
        self._require_whole_state(conditions, starts)
        return self.system

    def displacements(
        self, starts: Tensor, conditions: BoundaryConditions, values: Tensor
    ) -> Tensor:
        """With an exact metric: the vector, affine in starts and values, whose square is energy."""
        self._require_whole_state(conditions, starts)
        return self.system.normalize(values - self.system.coast(starts))

    def feedback(self, motion: Motion) -> Feedback:
        """The law `(t, x, step)` that brings strayed particles to a motion's boundary values."""
        return with_feedforward(motion, self.system.correction)

    def reference(self, motion: Motion, step: float) -> Reference:
        """The plant along a motion, under inputs that are held for `step`."""
        return Reference(motion, step)

    def why_rigid(self, motion: Motion) -> str | None:
        """Why `parameterize` cannot serve this motion, so that constraints can only be checked."""
        return (
            f"the planner cannot bend the paths of a {type(self.system).__name__}, only check "
            "them. Describe the plant as a LinearSystem or a NonlinearSystem"
        )

    def parameterize(
        self, motion: Motion, knots: int, guess: Motion | None = None
    ) -> Parameterization:
        """The motions with the same boundary values, among which a constrained search looks."""
        raise ValueError(self.why_rigid(motion))

    def pair_energies(self, motion: Motion) -> Any:
        """What prices other pairings of particles and goals; None if a `Leg`'s metric does."""
        return None

    def journeys(self, motion: Motion) -> Tensor | None:
        """How far each boundary value travels `(p,)`, if the solver's error scales with that."""
        return None

    def _require_whole_state(self, conditions: BoundaryConditions, starts: Tensor) -> None:
        if conditions != whole_state(self.system.horizon, starts.shape[-1]):
            raise ValueError(
                f"{type(self.system).__name__} connects only whole states at its horizon, so it "
                "takes no Marginal and no Keyframes. Describe it as a LinearSystem or a "
                "NonlinearSystem."
            )


def with_feedforward(motion: Motion, correction: Feedback) -> Feedback:
    """The motion's own input, averaged over a hold, plus `correction` of the state's error."""
    system = motion.system

    def feedback(t: float, x: Tensor, step: float | None) -> Tensor:
        hold = step if system.sample_times is None else None
        planned = mean_over_step(motion.control, t, hold, system.horizon, motion.breakpoints)
        return planned + correction(t, x - motion.state(t), step)

    return feedback
