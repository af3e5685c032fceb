"""The trajectory solver of a nonlinear plant.

It transcribes the problem by direct single shooting, descends an augmented Lagrangian from several
guesses, and refines the integration until the boundary values hold under the true dynamics.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice._core.numerics import has_values
from torchslice.control.boundary import BoundaryConditions
from torchslice.control.leg import Leg
from torchslice.control.motion import Feedback, Motion
from torchslice.control.nonlinear.linearization import differentiating
from torchslice.control.nonlinear.multistart import (
    calibrate,
    mean_gramian,
    probe_rows,
    random_inputs,
    search_crowd,
    search_near,
    shooting_for,
)
from torchslice.control.nonlinear.optimum import ShootingMotion, optimal_motion
from torchslice.control.nonlinear.pair_energies import PairEnergies
from torchslice.control.nonlinear.parameterization import ShootingParameterization
from torchslice.control.nonlinear.tracking import LinearizedTracker
from torchslice.control.nonlinear.transcription import Shooting
from torchslice.control.parameterization import Parameterization
from torchslice.control.solver import TrajectorySolver
from torchslice.control.system import System


class ShootingSolver(TrajectorySolver):
    """`knots` is the number of pieces of the input on each leg, or None to choose it."""

    def __init__(self, system: System, knots: int | None) -> None:
        super().__init__(system)
        self.knots = knots

    def solve(
        self,
        starts: Tensor,
        conditions: BoundaryConditions,
        values: Tensor,
        guess: Motion | None = None,
    ) -> Motion:
        starts, values = starts.double(), values.double()
        shooting = calibrate(self._transcribe(starts, conditions), starts, values)
        centres = _continued(shooting, starts, guess)
        is_whole = guess is not None and guess.boundary_conditions[-1].time >= conditions[-1].time
        rows = (each.flatten(0, -2) for each in (starts, values, centres))
        found = (search_near if is_whole else search_crowd)(shooting, *rows)
        return optimal_motion(shooting, starts, values, found.coefficients.view(centres.shape))

    @torch.no_grad()
    def leg(
        self,
        starts: Tensor,
        conditions: BoundaryConditions,
        earlier: Tensor,
        guess: Motion | None = None,
    ) -> System:
        """Its metric is the mean Gramian along trial inputs, since at rest it may be singular."""
        shooting, last = self._transcribe(starts, conditions), conditions[-1]
        centres, count = _continued(shooting, starts, guess), len(last.states)
        anchors = shooting.refined(2).reached(starts, centres)[..., -count:]
        # A plant may blow up when it is left alone.
        anchors = anchors.where(anchors.isfinite().all(-1, keepdim=True), last.of(starts))
        x, centres = probe_rows(starts, centres)
        jacobians = shooting.linearize(x, centres + random_inputs(shooting, x, 0) / 2).jacobian
        gramian = mean_gramian(jacobians).cpu()
        metric = torch.linalg.inv(torch.linalg.cholesky(gramian))[-count:, -count:]
        return Leg(self.system, conditions, earlier, anchors, metric, guess)

    def feedback(self, motion: Motion) -> Feedback:
        return LinearizedTracker(motion)

    def why_rigid(self, motion: Motion) -> str | None:
        if isinstance(motion, ShootingMotion):
            return None
        return (
            "an input that a stage has set for a nonlinear plant can only be checked, not bent. "
            "Let the stage set goals instead, or give it an input that keeps the constraints"
        )

    def parameterize(
        self, motion: Motion, knots: int, guess: Motion | None = None
    ) -> Parameterization:
        return ShootingParameterization(motion, knots, guess)

    def pair_energies(self, motion: Motion) -> PairEnergies | None:
        return PairEnergies(motion) if isinstance(motion, ShootingMotion) else None

    def journeys(self, motion: Motion) -> Tensor | None:
        return motion.shooting.units if isinstance(motion, ShootingMotion) else None

    def _transcribe(self, starts: Tensor, conditions: BoundaryConditions) -> Shooting:
        if not has_values(starts):
            raise ValueError(
                "Planning for a NonlinearSystem reads the particles' values, so it cannot run on "
                "the meta device, while compiling, or under torch.func. Call it outside those."
            )
        _require_smooth_rows(self.system, probe_rows(starts)[0])
        return shooting_for(self.system, starts, conditions, self.knots)


def _continued(shooting: Shooting, starts: Tensor, guess: Motion | None) -> Tensor:
    """The coefficients of the input of `guess`, and of no input after its last condition."""
    rest = starts.new_zeros(*starts.shape[:-1], shooting.system.input_dimension).detach()
    end = -1.0 if guess is None else guess.boundary_conditions[-1].time
    is_whole = end >= shooting.knots[-1]

    def control(t: float) -> Tensor:
        return guess.control(t).detach() if guess and (t < end or is_whole) else rest

    return shooting.fitted(control)


def _require_smooth_rows(system: System, x: Tensor) -> None:
    with differentiating():
        x, u = x.clone(), x.new_zeros(len(x), system.input_dimension).requires_grad_()
        value = system.velocity(system.plan_start, x, u)
        if not value.isfinite().all():
            raise ValueError("f(t, x, u) gives NaN or infinity at the source, with u = 0.")
        if not value.requires_grad:
            raise ValueError(
                "f(t, x, u) must depend on u through torch operations, so that it can be "
                "differentiated. Build its result with torch.stack, not torch.tensor or NumPy."
            )
        if not torch.allclose(system.velocity(system.plan_start, x[:1], u[:1]), value[:1]):
            raise ValueError(
                "f(t, x, u) must treat each particle by itself, and the same way at each call. "
                "Index the last dimension, as in x[..., 0], and put a module in eval mode."
            )
