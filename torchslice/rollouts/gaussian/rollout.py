"""The module that checks a Gaussian problem, normalizes it, and runs the flow."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn
from torch.distributions import MultivariateNormal

from torchslice.controller import SlicedControllerLayer, as_controller
from torchslice.gaussian.moments import read_gaussians
from torchslice.rollouts.gaussian.flow import GaussianFlow
from torchslice.rollouts.gaussian.gain import BoundGain
from torchslice.rollouts.gaussian.trajectory import GaussianTrajectory
from torchslice.rollouts.grid import feedback_horizon, read_times, time_grid
from torchslice.systems import as_system
from torchslice.systems.realization import denormalizers


class GaussianRollout(nn.Module):
    """Steer one Gaussian to another with the affine feedback u = K(t) x + η(t).

    In the normalized coordinates z = L Φ(T, t) x it solves

        ṁ = −λ (m − m₁)/n,        Σ̇ = λ (H(Σ) Σ + Σ H(Σ)).

    Args:
        system: Fully actuated dynamics; None is ẋ = u.
        controller: Supplies the gain λ, and the horizon if there is no system. The average is
            always over the whole sphere, whatever directions it would use on particles.
        times: A step count or a grid. It sets where results are reported, not their accuracy.

    >>> import torch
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
        self.system = None if system is None else as_system(system)
        self.controller = as_controller(controller)
        self.times = read_times(times)
        time_grid(self.times, self._horizon())

    def forward(self, source: MultivariateNormal, target: MultivariateNormal) -> GaussianTrajectory:
        start, goal, like = read_gaussians(source, target)
        horizon = self._horizon()
        times = time_grid(self.times, horizon)
        system, to_physical = None, None
        if self.system is not None:
            system = self.system.frozen()
            system.require_dimension(start.mean.shape[-1])
            system.require_full_actuation("GaussianRollout", "Use PlannedRollout on samples.")
            normalizers = system.normalizer(times)
            to_physical = denormalizers(normalizers, times.numpy())
            start, goal = (
                start.transformed(normalizers[0]),
                goal.transformed(system.target_normalizer),
            )
        where = "" if system is None else " in normalized coordinates"
        start.require_sliceable("source" + where)
        goal.require_sliceable("target" + where)
        flow = GaussianFlow(start, goal, BoundGain(self.controller.gain, horizon), system)
        return GaussianTrajectory(flow, times, to_physical, like)

    def extra_repr(self) -> str:
        return f"steps={self.times if isinstance(self.times, int) else len(self.times) - 1}"

    def _horizon(self) -> float:
        system = None if self.system is None else self.system.horizon
        return feedback_horizon(self.times, self.controller.horizon, system)
