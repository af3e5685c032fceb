"""The times at which a motion is looked at, and its rows [x, u] at those times."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchslice.control.boundary import times_of
from torchslice.control.motion import Motion

# Two jumps nearer than this fraction of the horizon count as one.
SHORTEST_PIECE = 1e-10
# How far inside a piece its ends are read, as a fraction of the horizon: clear of any jump.
NUDGE = 4e-15


def sample(motion: Motion, times: Tensor) -> Tensor:
    """The rows [x, u], `(Q, R, n + m)`, with the batch flattened into R."""
    rows = torch.cat([motion.states(times), motion.controls(times)], -1)
    return rows.reshape(len(times), -1, rows.shape[-1])


def even_times(motion: Motion, steps: int) -> Tensor:
    """The ends of equal steps from the motion's start to the horizon."""
    start, horizon = motion.system.plan_start, motion.system.horizon
    fractions = torch.arange(steps + 1, dtype=torch.float64, device="cpu") / steps
    return horizon * fractions + start * (1 - fractions)


def step_times(motion: Motion) -> Tensor | None:
    """A discrete plant's sample times from the motion's start on; None in continuous time."""
    steps = motion.system.sample_times
    return None if steps is None else steps[steps >= motion.system.plan_start]


def smooth_edges(motion: Motion, steps: int, breakpoints: Sequence[float] = ()) -> Tensor:
    """The times at which the input may jump, and enough between them for about `steps` pieces."""
    first, horizon = motion.system.plan_start, motion.system.horizon
    times = [*motion.breakpoints, *breakpoints, *times_of(motion.boundary_conditions)]
    jumps = np.unique([first, horizon, *(time for time in times if first < time < horizon)])
    jumps = jumps[np.r_[np.diff(jumps) > SHORTEST_PIECE * horizon, True]]
    counts = np.ceil(np.diff(jumps) * (steps / (horizon - first)) - 1e-6).clip(1).astype(int)
    spans = zip(jumps[:-1], jumps[1:], counts, strict=True)
    inner = [np.linspace(start, end, count, endpoint=False) for start, end, count in spans]
    return torch.from_numpy(np.concatenate([*inner, [horizon]]))
