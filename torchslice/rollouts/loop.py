"""The step loop that every particle rollout shares."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchslice.checks import check_count, has_values
from torchslice.cloud import Cloud
from torchslice.rollouts.grid import read_times
from torchslice.rollouts.plants import Plant
from torchslice.rollouts.trajectory import Trajectory
from torchslice.transport.shards import Shards

# Maps the state to the step's command. Its directions are already drawn, so it can be rerun.
StepLaw = Callable[[Tensor], Tensor]


@contextmanager
def progress_bar(shown: bool, name: str, total: int | None) -> Iterator[Callable[[int], Any]]:
    """Yields a function that counts steps. The bar appears only on a long run in a terminal."""
    if not shown:
        yield lambda steps: None
        return
    from tqdm import tqdm

    with tqdm(desc=name, total=total, unit="step", delay=1.0, leave=False, disable=None) as bar:
        yield bar.update


def _check_memory(states: int, points: Tensor) -> None:
    if not (points.is_cpu and hasattr(os, "sysconf")):
        return
    # Each kept state comes with its command.
    needed = 2 * states * points.numel() * points.element_size()
    available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > available:
        raise ValueError(
            f"Keeping {states} states of shape {tuple(points.shape)} needs {needed / 1e9:.0f} GB, "
            f"but this machine has {available / 1e9:.0f} GB. Pass keep=10 or keep='ends'."
        )


class _StateRecord:
    """Collects states straight into one tensor, unless autograd must see them being stacked."""

    def __init__(self, first: Tensor, count: int) -> None:
        self.in_place = has_values(first)
        self.store = first.new_empty(count if self.in_place else 0, *first.shape)
        self.stored, self.tracked = 0, list[Tensor]()
        self.extend([first])

    def extend(self, states: list[Tensor]) -> None:
        for state in states:
            self.in_place &= not state.requires_grad
            if self.in_place:
                self.store[self.stored] = state
                self.stored += 1
            else:
                self.tracked.append(state)

    def stacked(self) -> Tensor:
        return (
            self.store
            if self.in_place
            else torch.stack([*self.store[: self.stored], *self.tracked])
        )


class ParticleRollout(nn.Module):
    """The options and the loop of a rollout. Subclasses supply the plant and the commands."""

    def __init__(self, times: Any, keep: int | str, checkpoint: bool, progress: bool) -> None:
        super().__init__()
        if isinstance(keep, str) and keep != "ends":
            raise ValueError(f"keep must be 'ends' or a whole number of steps, got {keep!r}.")
        # Not a buffer: time stays in float64 on the CPU through .float() and .to().
        self.times = read_times(times)
        self.keep = keep if keep == "ends" else check_count(keep, "keep")
        self.checkpoint, self.progress = checkpoint, progress

    def _kept_steps(self, plant: Plant, points: Tensor) -> list[int]:
        steps = len(plant.durations)
        kept = [*range(0, steps, self.keep if isinstance(self.keep, int) else steps), steps]
        _check_memory(len(kept), points)
        return kept

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self.checkpoint and torch.is_grad_enabled():
            return checkpoint(function, *arguments, use_reentrant=False)
        return function(*arguments)

    def _simulate(
        self,
        plant: Plant,
        source: Cloud,
        shards: Shards,
        commands: Callable[[int], StepLaw] | Tensor,
    ) -> Trajectory:
        """Step the plant under `commands`: a law for each step, or one command for them all."""
        steps, dtype = len(plant.durations), source.points.dtype
        kept = self._kept_steps(plant, source.points)
        is_kept = set(kept)
        states, efforts, recorded = _StateRecord(source.points, len(kept)), [], {}
        x = source.points
        if isinstance(commands, Tensor):
            efforts = [plant.effort(source, commands, shards)] * steps
            recorded = dict.fromkeys(range(steps), commands)

        def run(x: Tensor, laws: dict[int, StepLaw | Tensor]) -> Any:
            new_states, new_efforts, new_commands = [], [], {}
            for k, law in laws.items():
                command = law if isinstance(law, Tensor) else law(x)
                if command is not law:
                    new_efforts.append(plant.effort(source, command, shards))
                    if k in is_kept:
                        new_commands[k] = command
                x = plant.advance(k, x, command)
                if k + 1 in is_kept:
                    new_states.append(x.to(dtype))
            return x, new_states, new_efforts, new_commands

        # Segments of √K steps make both the stored and the recomputed states O(√K).
        length = math.isqrt(steps) if self.checkpoint else 1
        with progress_bar(self.progress, "steering", steps) as count:
            for start in range(0, steps, length):
                segment = range(start, min(start + length, steps))
                laws = {
                    k: commands if isinstance(commands, Tensor) else commands(k) for k in segment
                }
                x, new_states, new_efforts, new_commands = self._call(run, x, laws)
                states.extend(new_states)
                efforts += new_efforts
                recorded.update(new_commands)
                count(len(segment))

        if (
            has_values(x)
            and not shards.sum(x.detach().to(dtype).sum(dtype=torch.float64)).isfinite()
        ):
            raise ValueError(
                f"The rollout ended with states that are not finite in {dtype}. Lower the gain, "
                "take more steps, or use float64 particles."
            )
        return Trajectory(
            plant.times[kept],
            states.stacked(),
            source.weights,
            plant,
            kept,
            recorded,
            torch.stack(efforts),
        )

    def extra_repr(self) -> str:
        steps = self.times if isinstance(self.times, int) else len(self.times) - 1
        return f"steps={steps}, keep={self.keep!r}"
