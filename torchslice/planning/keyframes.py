"""The boundary conditions that a target's keyframes set."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchslice._core.times import clock_slack
from torchslice.control.boundary import BoundaryCondition, BoundaryConditions, times_of
from torchslice.control.system import System
from torchslice.laws.targets import Frame

# The Riccati recursion keeps a matrix of all the boundary values for each keyframe.
_MOST_ENTRIES = 20_000_000


def conditions_of(system: System, frames: Sequence[Frame]) -> BoundaryConditions:
    """What the frames ask of this system."""
    horizon, last = system.horizon, frames[-1].time
    if last is not None and not math.isclose(last, horizon, rel_tol=1e-6):
        raise ValueError(
            f"The last keyframe must be at the horizon, {horizon:g}, but is at {last:g}. "
            f"Give the system the horizon {last:g}, or move the keyframe."
        )
    values = sum(len(frame.states) for frame in frames)
    if len(frames) > 1 and values > (most := math.isqrt(_MOST_ENTRIES // len(frames))):
        raise ValueError(
            f"The {len(frames)} keyframes fix {values} values of each particle, but so many may "
            f"fix at most {most}. Steer through them in several runs."
        )
    times = [horizon]
    if len(frames) > 1:
        times = system.grid([0.0, *(frame.time for frame in frames[:-1]), horizon])[1:].tolist()
    return tuple(
        BoundaryCondition(time, frame.states) for time, frame in zip(times, frames, strict=True)
    )


def with_keyframe_times(times: Tensor, conditions: BoundaryConditions) -> Tensor:
    """A grid with the time of every condition, in place of any time that rounds to it."""
    if len(conditions) == 1:
        return times
    keyed = times.new_tensor(times_of(conditions))
    apart = (times[:, None] - keyed).abs().amin(1) > clock_slack(
        conditions[-1].time, conditions[0].time
    )
    return torch.cat([times[apart], keyed]).sort().values
