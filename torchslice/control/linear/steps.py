"""A linear system on a time grid, as the paper's rollouts step it.

In step k, of length h, the feedback commands a velocity v of the normalized state. Then

    x⁺ = Φ x + R v h + the drift's offset,    for the energy h² · mean of vᵀ C v.

Φ, R and C are a `Realization`'s transitions, pushes and costs. They are put on the particles'
device beforehand, so that a step neither waits for it nor uploads to it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice._core.devices import rounds_products
from torchslice._core.numerics import full_precision
from torchslice._core.pickling import Stored
from torchslice._core.shards import Shards
from torchslice.control.linalg import apply
from torchslice.control.linear.frozen import FrozenSystem
from torchslice.control.linear.realization import Realization
from torchslice.laws.cloud import Cloud
from torchslice.laws.moments import second_moments

# Float32 states serve if the round trip from x to z and back magnifies rounding less than this.
_MOST_CANCELLATION = 100


class Commands(Stored, ABC):
    """The input that a command stands for during each step of a grid, and its cost."""

    def __init__(self, times: Tensor) -> None:
        self.times = times
        self.durations: list[Any] = times.diff().tolist()

    @abstractmethod
    def control(self, k: int, t: float, command: Tensor) -> Tensor:
        """The input at a time in step k."""

    @abstractmethod
    def effort(self, source: Cloud, command: Tensor, shards: Shards) -> Tensor:
        """The statistic of a command that its energies are linear in."""

    @abstractmethod
    def energies(self, efforts: Tensor) -> Tensor:
        """Each step's ∫E|u|² dt, from the stacked efforts."""

    def transformed_energies(self, efforts: Tensor) -> Tensor:
        """Each step's ∫E|ż|² dt."""
        return self.energies(efforts)

    def even_energies(self, efforts: Tensor) -> Tensor:
        """What each step would cost if z were as easy to move at all times and in every way."""
        return self.energies(efforts)


class Steps(Commands):
    """Steps whose command is a velocity of z, and what it does to the states."""

    has_waypoints = False  # whether z keeps to the command only at the grid's times

    def carry(self, x: Tensor) -> Tensor:
        """Prepare to step from the states `x`, and return them in the dtype that this needs."""
        return x

    def only(self, k: int) -> Steps:
        """Step k as step 0. All that differs between steps is in tensors, so one graph serves."""
        single = object.__new__(type(self))
        vars(single).update(vars(self), times=self.times[k : k + 2])
        single.durations = [single.times[1] - single.times[0]]
        return single

    @abstractmethod
    def normalize(self, k: int, x: Tensor) -> Tensor:
        """z at the start of step k."""

    @abstractmethod
    def advance(self, k: int, x: Tensor, command: Tensor) -> Tensor:
        """The states at the end of step k."""


def _times(matrix: Tensor, rows: Tensor) -> Tensor:
    with full_precision(rows.device):
        return rows.to(matrix.dtype) @ matrix.mT


class LinearSteps(Steps):
    # With a drift: what it adds to z at each time, and to x over each step.
    _offsets: tuple[Tensor, Tensor] | None = None

    def __init__(self, realization: Realization, kind: str, device: torch.device) -> None:
        super().__init__(realization.times)
        self.realization, self.has_waypoints = realization, kind == "finite_step"
        spans = self.times.diff()[:, None, None]
        self._spans = torch.ones_like(spans) if kind == "planned" else spans
        self._normalizers = realization.normalizers.to(device)
        self._transitions = realization.transitions.to(device)
        self._pushes = (realization.pushes * self._spans).to(device)
        if (frozen := realization.system).forcing is not None:
            grid = self.times.numpy()
            ahead = frozen.target_normalizer @ frozen.offsets(
                grid, np.full_like(grid, frozen.horizon)
            )
            within = frozen.offsets(grid[:-1], grid[1:])
            self._offsets = ahead[..., 0].to(device), within[..., 0].to(device)

    def carry(self, x: Tensor) -> Tensor:
        """A CPU loses next to no time by float64, so only other devices try float32."""
        if x.dtype == torch.float64 or x.is_cpu or rounds_products() or not self._is_benign():
            return x.double()
        self._normalizers, self._transitions, self._pushes = (
            each.float() for each in (self._normalizers, self._transitions, self._pushes)
        )
        if self._offsets is not None:
            self._offsets = self._offsets[0].float(), self._offsets[1].float()
        return x

    def _is_benign(self) -> bool:
        there = self.realization.normalizers.detach()
        back = torch.linalg.inv_ex(there).inverse
        in_range = max(there.abs().max().item(), back.abs().max().item()) < 1e6
        return in_range and (there.abs() @ back.abs()).max().item() < _MOST_CANCELLATION

    def only(self, k: int) -> Steps:
        single = super().only(k)
        for name in ("_normalizers", "_transitions", "_pushes"):
            setattr(single, name, getattr(self, name)[k : k + 1])
        if self._offsets is not None:
            vars(single)["_offsets"] = tuple(each[k : k + 1] for each in self._offsets)
        return single

    def normalize(self, k: int, x: Tensor) -> Tensor:
        z = _times(self._normalizers[k], x)
        return z if self._offsets is None else z + self._offsets[0][k]

    def advance(self, k: int, x: Tensor, command: Tensor) -> Tensor:
        x = _times(self._transitions[k], x) + _times(self._pushes[k], command)
        return x if self._offsets is None else x + self._offsets[1][k]

    def control(self, k: int, t: float, command: Tensor) -> Tensor:
        return apply(self.realization.input_matrix(k, t) * self._spans[k], command)

    def effort(self, source: Cloud, command: Tensor, shards: Shards) -> Tensor:
        return second_moments(source, command.double(), shards)

    def energies(self, efforts: Tensor) -> Tensor:
        return self._weighted_by(self.realization.costs, efforts)

    def transformed_energies(self, efforts: Tensor) -> Tensor:
        return self._weighted_by(self.realization.transformed_costs(), efforts)

    def even_energies(self, efforts: Tensor) -> Tensor:
        # With C Cᵀ = I/T at all times, a step costs T ∫|ż|² dt.
        identity = torch.eye(efforts.shape[-1], dtype=torch.float64, device="cpu")
        return self._weighted_by(identity * self.realization.system.horizon / self._spans, efforts)

    def _weighted_by(self, costs: Tensor, efforts: Tensor) -> Tensor:
        return torch.einsum("kij,k...ij->k...", (costs * self._spans**2).to(efforts), efforts)


class HeldSteps(Commands):
    """Steps whose command is the input itself. Its second moments give both energies."""

    def __init__(self, times: Tensor, plant: FrozenSystem | None) -> None:
        """`plant` is None for ẋ = u, whose z is x."""
        super().__init__(times)
        self.plant = plant

    def control(self, k: int, t: float, command: Tensor) -> Tensor:
        return command

    def effort(self, source: Cloud, command: Tensor, shards: Shards) -> Tensor:
        return second_moments(source, command, shards)

    def energies(self, efforts: Tensor) -> Tensor:
        return torch.einsum("k,k...ii->k...", self.times.diff().to(efforts), efforts)

    def transformed_energies(self, efforts: Tensor) -> Tensor:
        if self.plant is None:
            return self.energies(efforts)
        grid = self.times.numpy()
        costs = self.plant.integrate_squares(self.plant.input_map, grid, grid)
        return torch.einsum("kij,k...ij->k...", costs.to(efforts), efforts)
