"""What a command does to the particles during one step, and what it costs.

A command is a velocity of the normalized state, or for a planned rollout its whole displacement.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchslice.cloud import Cloud
from torchslice.systems import realize
from torchslice.transport.laws import Law
from torchslice.transport.problem import mean_square, second_moments
from torchslice.transport.shards import Shards


class Integrator:
    """ẋ = u, whose physical and normalized coordinates are the same."""

    def __init__(self, times: Tensor, horizon: float) -> None:
        self.times, self.horizon = times, horizon
        self.durations: list[float] = times.diff().tolist()

    def normalize(self, k: int, x: Tensor) -> Tensor:
        return x

    def normalize_target(self, target: Law) -> Law:
        return target

    def advance(self, k: int, x: Tensor, command: Tensor) -> Tensor:
        return torch.add(x, command, alpha=self.durations[k])

    def control(self, k: int, t: float, command: Tensor) -> Tensor:
        return command

    def effort(self, source: Cloud, command: Tensor, shards: Shards) -> Tensor:
        """The statistic of a command that its energy is linear in."""
        return mean_square(source, command, shards)

    def energies(self, efforts: Tensor) -> Tensor:
        """Each step's ∫E|u|² dt, from the stacked efforts."""
        return (efforts.movedim(0, -1) * self.times.diff().to(efforts.device)).movedim(-1, 0)

    def transformed_energies(self, efforts: Tensor) -> Tensor:
        """Each step's ∫E|ż|² dt."""
        return self.energies(efforts)

    def actuation_bounds(self) -> tuple[Any, Any]:
        return 1.0, 1.0


class LinearPlant:
    """ẋ = A(t) x + B(t) u under one realization. It works in float64, on `device`."""

    def __init__(self, system: Any, times: Tensor, kind: str, device: torch.device) -> None:
        self.realization = realization = realize(system, times, kind)
        self.system, self.times, self.kind = realization.system, times, kind
        self.horizon = self.system.horizon
        self.durations: list[float] = times.diff().tolist()
        spans = torch.ones_like(times[1:]) if kind == "planned" else times.diff()
        self._spans = spans[:, None, None]
        self._normalizers = realization.normalizers.to(device)
        self._transitions = realization.transitions.to(device)
        self._pushes = (realization.pushes * self._spans).to(device)

    def normalize(self, k: int, x: Tensor) -> Tensor:
        return x.double() @ self._normalizers[k].mT

    def normalize_target(self, target: Law) -> Law:
        return target.to(torch.float64).transformed(self.realization.target_normalizer)

    def advance(self, k: int, x: Tensor, command: Tensor) -> Tensor:
        return x.double() @ self._transitions[k].mT + command.double() @ self._pushes[k].mT

    def control(self, k: int, t: float, command: Tensor) -> Tensor:
        matrix = self.realization.input_matrix(k, t) * self._spans[k]
        return command.double() @ matrix.mT.to(command.device)

    def effort(self, source: Cloud, command: Tensor, shards: Shards) -> Tensor:
        return second_moments(source, command.double(), shards)

    def energies(self, efforts: Tensor) -> Tensor:
        return self._priced(self.realization.costs, efforts)

    def transformed_energies(self, efforts: Tensor) -> Tensor:
        return self._priced(self.realization.transformed_costs(), efforts)

    def actuation_bounds(self) -> tuple[Any, Any]:
        return self.system.actuation_bounds()

    def _priced(self, costs: Tensor, efforts: Tensor) -> Tensor:
        return torch.einsum("kij,k...ij->k...", (costs * self._spans**2).to(efforts), efforts)


Plant = Integrator | LinearPlant
