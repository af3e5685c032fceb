"""The step loop that every particle rollout shares."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchslice._core.checks import check_count
from torchslice._core.numerics import has_values
from torchslice._core.pickling import Stored
from torchslice._core.progress import progress_bar
from torchslice._core.shards import Shards
from torchslice._core.times import read_times
from torchslice.control.linear.steps import Commands
from torchslice.control.system import System
from torchslice.laws.cloud import Cloud
from torchslice.rollouts.applied import AppliedCommands


class Step(NamedTuple):
    command: Tensor
    effort: Tensor
    state: Tensor


# Takes a step from a state. Its directions are already drawn, so it can be rerun.
StepLaw = Callable[[Tensor], Step]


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


def whole_grid(system: System, times: int | Tensor) -> Tensor:
    """The grid of a rollout that must reach the horizon."""
    grid, horizon = system.grid(times), system.horizon
    if grid[-1] < horizon * (1 - 1e-6):
        raise ValueError(
            f"times ends at {grid[-1].item():g}, but the plan arrives only at the system's "
            f"horizon, {horizon:g}. Extend the grid to it."
        )
    grid[-1] = horizon
    return grid


def record(first: Tensor, later: Iterable[Tensor], count: int, shards: Shards) -> Tensor:
    """Collect states straight into one tensor, unless autograd must see them being stacked."""
    in_place, stored, tracked = has_values(first), 0, []
    store = first.new_empty(count if in_place else 0, *first.shape)
    for state in chain([first], later):
        if in_place := in_place and not state.requires_grad:
            store[stored] = state
            stored += 1
        else:
            tracked.append(state.to(first.dtype))
    states = store if in_place else torch.stack([*store[:stored], *tracked])
    if (
        has_values(states)
        and not shards.sum(states[-1].detach().sum(dtype=torch.float64)).isfinite()
    ):
        raise ValueError(
            f"The rollout ended with states that are not finite in {first.dtype}. Lower the gain, "
            "take more steps, or use float64 particles."
        )
    return states


class ParticleRollout(Stored, nn.Module):
    """The options and the loop of a rollout. Subclasses supply the system and the input."""

    def __init__(self, times: Any, keep: int | str, checkpoint: bool, progress: bool) -> None:
        super().__init__()
        if isinstance(keep, str) and keep != "ends":
            raise ValueError(f"keep must be 'ends' or a whole number of steps, got {keep!r}.")
        # Not a buffer: time stays in float64 on the CPU through .float() and .to().
        self.times = read_times(times)
        self.keep = keep if keep == "ends" else check_count(keep, "keep")
        self.checkpoint, self.progress = checkpoint, progress

    def _kept_steps(self, steps: int, points: Tensor) -> list[int]:
        kept = [*range(0, steps, self.keep if isinstance(self.keep, int) else steps), steps]
        _check_memory(len(kept), points)
        return kept

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self.checkpoint and torch.is_grad_enabled():
            return checkpoint(function, *arguments, use_reentrant=False)
        return function(*arguments)

    def _simulate(
        self,
        system: System,
        steps: Commands,
        source: Cloud,
        start: Tensor,
        shards: Shards,
        step_law: Callable[[int], StepLaw],
    ) -> tuple[Tensor, AppliedCommands]:
        """The kept states under a feedback law for each step, and the commands that it gave.

        `start` is the source's points, in the dtype that the steps work in.
        """
        total = len(steps.durations)
        kept = self._kept_steps(total, source.points)
        is_kept, efforts, commands = set(kept), [], {}

        def run(x: Tensor, laws: dict[int, StepLaw]) -> Any:
            new_states, new_efforts, new_commands = [], [], {}
            for k, law in laws.items():
                command, effort, x = law(x)
                new_efforts.append(effort)
                if k in is_kept:
                    new_commands[k] = command
                if k + 1 in is_kept:
                    new_states.append(x)
            return x, new_states, new_efforts, new_commands

        def kept_states(x: Tensor) -> Iterator[Tensor]:
            # Segments of √K steps make both the stored and the recomputed states O(√K).
            length = math.isqrt(total) if self.checkpoint else 1
            with progress_bar(self.progress, "steering", total) as count:
                for first in range(0, total, length):
                    laws = {k: step_law(k) for k in range(first, min(first + length, total))}
                    x, new_states, new_efforts, new_commands = self._call(run, x, laws)
                    efforts.extend(new_efforts)
                    commands.update(new_commands)
                    count(len(laws))
                    yield from new_states

        states = record(source.points, kept_states(start), len(kept), shards)
        return states, AppliedCommands(system, steps, kept, commands, torch.stack(efforts))

    def extra_repr(self) -> str:
        steps = self.times if isinstance(self.times, int) else len(self.times) - 1
        return f"steps={steps}, keep={self.keep!r}"
