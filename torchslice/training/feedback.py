"""A neural feedback law u(t, x) = Cₜᵀ δ(t, x), and the simulation of its closed loop.

A network estimates δ, the whole normalized displacement of the particle that is at x at time t, and
Cₜᵀ δ is the least-energy input for that displacement. The dynamics are in Cₜ, so the network need
not learn them. The closed loop and its energy are integrated by Dormand–Prince 5(4).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchslice._core.pickling import Stored, stored_tuple
from torchslice._core.shards import Shards
from torchslice.control.integration import odeint
from torchslice.laws.cloud import Cloud
from torchslice.laws.moments import moments, units
from torchslice.systems import System
from torchslice.training.networks import run_network

TIME_FEATURES = 5  # the time itself, and a sine and a cosine at two frequencies


@stored_tuple
class ClosedLoop(NamedTuple):
    """`times` (K+1,), `states` (K+1, ..., n), and each particle's ∫|u|² dt as `energies` (...)."""

    times: Tensor
    states: Tensor
    energies: Tensor

    @property
    def final(self) -> Tensor:
        return self.states[-1]


class CommandField(Stored, nn.Module):
    """Estimates a particle's whole normalized displacement from its state and the time.

    The network sees, and returns, standardized columns.
    """

    centres: Tensor
    scales: Tensor
    calibrated: Tensor

    def __init__(self, network: nn.Module, dimension: int) -> None:
        super().__init__()
        self.network = network
        # Row 0 is of the states, and row 1 of the displacements.
        self.register_buffer("centres", torch.zeros(2, dimension))
        self.register_buffer("scales", torch.ones(2, dimension))
        self.register_buffer("calibrated", torch.tensor(False))

    def calibrate(self, states: Tensor, commands: Tensor, probabilities: Tensor) -> None:
        """Set the units, once: a network that has learnt in them must keep them."""
        if self.calibrated:
            return
        centres, scales = moments(Cloud(torch.stack([states, commands]), probabilities), Shards())
        self.centres.copy_(centres)
        self.scales[0] = units(centres[0], scales[0], dtype=self.scales.dtype)
        self.scales[1] = scales[1].maximum(1e-4 * centres[1].abs() + 1e-18)
        self.calibrated.fill_(True)

    def forward(self, progress: Tensor, x: Tensor) -> Tensor:
        """`progress` is t/T, a scalar or (N,); x is (N, n)."""
        angle = math.pi * progress.to(x).expand(len(x))
        clock = [
            angle - math.pi / 2,
            angle.cos(),
            angle.sin(),
            (2 * angle).cos(),
            (2 * angle).sin(),
        ]
        inputs = torch.cat([(x - self.centres[0]) / self.scales[0], torch.stack(clock, 1)], 1)
        outputs = run_network(self.network, inputs.to(self.scales.dtype), "network", x)
        return self.centres[1] + self.scales[1] * outputs.reshape(x.shape).to(x.dtype)


def control(field: CommandField, system: System, t: Tensor, x: Tensor) -> Tensor:
    """The cheapest input at time t for the displacement δ(t, x), for x (N, n)."""
    displacements = field(t / system.horizon, x).double()
    return system.displace(float(t.detach()), displacements).to(x.dtype)


def simulate(
    field: CommandField, system: System, start: Tensor, times: Tensor, tolerance: float
) -> ClosedLoop:
    """Integrate the system under u(t, x), and the energy, from `start` (N, n), in float64."""
    centre, system = field.centres[0].double(), system.snapshot()

    def slope(t: Tensor, state: Tensor) -> Tensor:
        t = t.cpu().clamp(max=times[-1])  # an adaptive step may overshoot the horizon
        x = centre + state[:, :-1]
        u = control(field, system, t, x)
        velocity = system.velocity(float(t.detach()), x, u)
        return torch.cat([velocity, u.square().sum(1, keepdim=True)], 1)

    energy_scale = (field.scales[1].square() + field.centres[1].square()).sum()
    path = odeint(
        slope,
        nn.functional.pad(start.double() - centre, (0, 1)),
        times.to(start.device),
        rtol=tolerance,
        atol=tolerance * torch.cat([field.scales[0], energy_scale[None]]).double(),
        # The worst particle sets the step, so a particle is as accurate in a batch as alone.
        options={"norm": lambda error: error.abs().max()},
    )
    return ClosedLoop(
        times, (centre + path[..., :-1]).to(start.dtype), path[-1, :, -1].to(start.dtype)
    )
