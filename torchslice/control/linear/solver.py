"""The trajectory solver of a linear plant, in continuous or discrete time.

Every answer is exact, and comes from one Riccati recursion. The energy is |z|², for a displacement
z = S (start, earlier values, 1) + D y that is affine in the last condition's values y. The QR
factorization D = Q U therefore gives a leg's metric U, and its anchor −U⁻¹ Qᵀ S (…).
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchslice.control.boundary import BoundaryConditions, whole_state
from torchslice.control.leg import Leg
from torchslice.control.linalg import apply
from torchslice.control.linear.least_energy import LeastEnergyMaps, LeastEnergyMotion, boundary_data
from torchslice.control.linear.null_space import NullSpaceParameterization
from torchslice.control.linear.reference import LinearReference
from torchslice.control.linear.regulator import TerminalRegulator
from torchslice.control.linear.riccati import RiccatiRecursion
from torchslice.control.motion import Feedback, Motion
from torchslice.control.parameterization import Parameterization
from torchslice.control.solver import TrajectorySolver, with_feedforward
from torchslice.control.system import System
from torchslice.control.tracking.reference import Reference

if TYPE_CHECKING:
    from torchslice.control.linear.dynamics import LinearDynamics


class LinearSolver(TrajectorySolver):
    system: LinearDynamics

    def solve(
        self,
        starts: Tensor,
        conditions: BoundaryConditions,
        values: Tensor,
        guess: Motion | None = None,
    ) -> Motion:
        maps = LeastEnergyMaps(self._riccati(starts, conditions))
        return LeastEnergyMotion(self.system, maps, starts, values)

    def leg(
        self,
        starts: Tensor,
        conditions: BoundaryConditions,
        earlier: Tensor,
        guess: Motion | None = None,
    ) -> System:
        system, riccati = self.system, self._riccati(starts, conditions)
        displacement, states = LeastEnergyMaps(riccati).displacement, list(conditions[-1].states)
        is_whole = conditions == whole_state(system.horizon, starts.shape[-1])
        if is_whole and system.plan_start == 0 and system.whole is None and not riccati.grows:
            return system  # whose own `normalize` is the metric
        settled, own, constant = displacement.tensor_split([-len(states) - 1, -1], -1)
        stacked = own
        if riccati.grows:
            # An unstable mode goes anywhere for nothing. A cost on the goal alone keeps the
            # anchors near, and changes no assignment.
            stacked = torch.cat([own, riccati.scale[states].rsqrt().diag()])
        basis, metric = torch.linalg.qr(stacked)
        pulls = basis[: len(own)].mT @ torch.cat([settled, constant], -1)
        anchor = -torch.linalg.solve_triangular(metric, pulls, upper=True)
        anchors = apply(anchor, boundary_data(starts, earlier))
        return Leg(system, conditions, earlier, anchors, metric)

    def displacements(
        self, starts: Tensor, conditions: BoundaryConditions, values: Tensor
    ) -> Tensor:
        maps = LeastEnergyMaps(self._riccati(starts, conditions))
        return apply(maps.displacement, boundary_data(starts, values))

    def feedback(self, motion: Motion) -> Feedback:
        regulator = TerminalRegulator(self._riccati(motion.starts, motion.boundary_conditions))

        def correction(t: float, errors: Tensor, step: float | None) -> Tensor:
            return -apply(regulator.gains(t, step, errors.device)[0], errors)

        return with_feedforward(motion, correction)

    def reference(self, motion: Motion, step: float) -> Reference:
        return LinearReference(motion, step, self.system.matrices(motion.starts.shape[-1]))

    def why_rigid(self, motion: Motion) -> str | None:
        return None

    def parameterize(
        self, motion: Motion, knots: int, guess: Motion | None = None
    ) -> Parameterization:
        return NullSpaceParameterization(motion, knots, guess)

    def _riccati(self, starts: Tensor, conditions: BoundaryConditions) -> RiccatiRecursion:
        plant = self.system.matrices(starts.shape[-1])
        return RiccatiRecursion(plant, conditions, self.system.plan_start)
