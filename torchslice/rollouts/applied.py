"""The input that a rollout really applied, which a `Trajectory` reads back."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

import torch
from torch import Tensor

from torchslice._core.devices import running_sum
from torchslice._core.pickling import Stored
from torchslice._core.shards import Shards
from torchslice._core.times import step_at
from torchslice.control.linear.dynamics import LinearDynamics
from torchslice.control.linear.steps import Commands
from torchslice.control.motion import Motion
from torchslice.control.system import System
from torchslice.laws.cloud import Cloud
from torchslice.laws.moments import expectation


def _running_total(steps: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(steps[:1]), running_sum(steps, 0)])


class AppliedCommands(Stored):
    """A feedback's command in each kept step, and its effort in every step."""

    def __init__(
        self,
        system: System,
        steps: Commands,
        kept: list[int],
        commands: dict[int, Tensor],
        efforts: Tensor,
    ) -> None:
        self.system, self.steps, self.kept = system, steps, kept
        self.commands, self.efforts = commands, efforts

    def control(self, t: float | Tensor) -> Tensor:
        k, time = step_at(self.steps.times.tolist(), t)
        if k not in self.commands:
            raise ValueError(
                f"The input at t = {time:g} belongs to step {k}, which was not kept. "
                "Run the rollout with keep=1."
            )
        return self.steps.control(k, time, self.commands[k])

    def energy(self) -> Tensor:
        """The energy spent up to each kept time."""
        return _running_total(self.steps.energies(self.efforts))[self.kept]

    def transformed_energy(self) -> Tensor:
        return _running_total(self.steps.transformed_energies(self.efforts))[self.kept]


class AppliedMotion(Stored):
    """A plan's motion, and its mean energy between the kept times."""

    is_sharded = False

    def __init__(self, motion: Motion, times: Tensor, source: Cloud, shards: Shards) -> None:
        self.system, self.motion, self.times, self.source = motion.system, motion, times, source
        self.energies: list[Tensor] = []
        # Later, one rank may ask for this alone, so the ranks must work it out now.
        self.is_sharded = shards.group is not None
        self._transformed: Tensor | None = None
        if self.is_sharded and isinstance(self.system, LinearDynamics):
            # A very unstable plant has no normalized state, and says so when this is asked for.
            with suppress(ValueError):
                self._transformed = self._transformed_energy(shards)

    def follow(self, shards: Shards) -> Iterable[Tensor]:
        """Apply the motion, yielding the states at each kept time after the first."""
        for state, energies in self.motion.rounded(self.source.points.dtype).follow(self.times):
            self.energies.append(self._mean(energies, shards).double())
            yield state

    def control(self, t: float | Tensor) -> Tensor:
        return self.motion.control(step_at([self.system.plan_start, self.system.horizon], t)[1])

    def energy(self) -> Tensor:
        return _running_total(torch.stack(self.energies))

    def transformed_energy(self) -> Tensor:
        return (
            self._transformed_energy(Shards()) if self._transformed is None else self._transformed
        )

    def _transformed_energy(self, shards: Shards) -> Tensor:
        steps = self.motion.transformed_energies(self.times)
        return _running_total(torch.stack([self._mean(each, shards) for each in steps]))

    def _mean(self, values: Tensor, shards: Shards) -> Tensor:
        return expectation(self.source, values.unsqueeze(-1), shards).squeeze(-1)
