"""The module that checks a Gaussian problem, normalizes it, and runs the flow."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal

from torchslice._core.pickling import Stored
from torchslice._core.times import read_times, time_grid
from torchslice.control.linear.realization import denormalizers
from torchslice.controller import SlicedControllerLayer, as_controller
from torchslice.gaussian.equations import MomentEquations
from torchslice.gaussian.gain import BoundGain
from torchslice.gaussian.pair import matrix_of, read_gaussians
from torchslice.gaussian.trajectory import GaussianTrajectory


class GaussianRollout(Stored, nn.Module):
    """Steer one Gaussian to another with the affine feedback u = K(t) x + η(t).

    In the normalized coordinates z = L Φ(T, t) x it solves

        ṁ = −λ (m − m₁)/n,        Σ̇ = λ (H(Σ) Σ + Σ H(Σ)).

    Args:
        system: Fully actuated dynamics; None is ẋ = u.
        controller: Supplies the gain λ, and the horizon if there is no system. The average is
            always over the whole sphere, whatever directions it would use on particles.
        times: A step count or a grid. It sets where results are reported, not their accuracy.

    >>> source = MultivariateNormal(torch.zeros(2), torch.eye(2))
    >>> target = MultivariateNormal(torch.tensor([3.0, 4.0]), torch.eye(2))
    >>> path = GaussianRollout(times=2)(source, target)
    >>> path.means[1], path.energy.round(decimals=3)
    (tensor([1.5000, 2.0000]), tensor(25.))
    """

    def __init__(
        self,
        system: Any = None,
        controller: SlicedControllerLayer | None = None,
        times: int | Tensor = 60,
    ) -> None:
        super().__init__()
        self.controller = as_controller(controller)
        if self.controller.discrepancy.slicer.adaptive is not None:
            raise ValueError(
                "GaussianRollout averages over the whole sphere, and has no points for Adaptive "
                "directions to search. Leave them out, or use IntegratorRollout on samples."
            )
        self.times = read_times(times)
        self.system = self.controller.system_for(system, self.times)

    def forward(self, source: MultivariateNormal, target: MultivariateNormal) -> GaussianTrajectory:
        start, goal, like = read_gaussians(source, target)
        system, n = self.system.linear("GaussianRollout"), start.mean.shape[-1]
        times = time_grid(self.times, system.horizon)
        system.require_dimension(n)
        system.require_no_drift("GaussianRollout", "Use LTVRollout or PlannedRollout on samples.")
        system.require_full_actuation("GaussianRollout", "Use PlannedRollout on samples.")
        normalizers = [matrix_of(system.normalized_state, t, n) for t in times.tolist()]
        to_physical = denormalizers(torch.stack(normalizers), times.numpy())
        start = start.transformed(normalizers[0])
        goal = goal.transformed(matrix_of(system.normalized_state, system.horizon, n))
        start.require_sliceable("source in normalized coordinates")
        goal.require_sliceable("target in normalized coordinates")
        flow = MomentEquations(start, goal, BoundGain(self.controller.gain, system.horizon), system)
        return GaussianTrajectory(flow, times, to_physical, like)

    def extra_repr(self) -> str:
        return f"steps={self.times if isinstance(self.times, int) else len(self.times) - 1}"
