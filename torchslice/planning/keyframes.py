"""The times of a target's keyframes, and the acts in which a long show is planned.

One Riccati recursion through J keyframes takes work that grows like J⁴, so a long show is cut into
acts. A hold ends one, and so does a keyframe that fixes the whole state, with no loss. Through
keyframes that leave states free, the acts are a receding horizon: each looks some keyframes beyond
those that it keeps. The pull of a keyframe on a spline dies away geometrically, so that loses
little.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchslice._core.times import clock_slack
from torchslice.control.boundary import BoundaryCondition, BoundaryConditions
from torchslice.control.system import System
from torchslice.laws.targets import Frame

# The Riccati recursion keeps a matrix of all the boundary values for each keyframe.
_MOST_ENTRIES = 20_000_000
# A show with more keyframes than this is cut into acts.
LONG_SHOW = 16
# An act keeps so many keyframes, and looks so many further. On a chain of three integrators, the
# free states' distance from the exact optimum falls 2.3 times with each keyframe of look-ahead.
_KEPT, _LOOKAHEAD = 8, 6


def timed(system: System, frames: Sequence[Frame]) -> list[Frame]:
    """The frames, with their times as the system has them."""
    horizon, last = system.horizon, frames[-1].end
    if last is not None and not math.isclose(last, horizon, rel_tol=1e-6):
        raise ValueError(
            f"The last keyframe must be at the horizon, {horizon:g}, but is at {last:g}. "
            f"Give the system the horizon {last:g}, or move the keyframe."
        )
    times = [*keyframe_times(frames)[:-1], horizon]
    own = iter(system.grid([0.0, *times])[1:].tolist() if len(times) > 1 else times)
    return [frame._replace(time=next(own), until=frame.until and next(own)) for frame in frames]


def keyframe_times(frames: Sequence[Frame]) -> list[float]:
    """With both ends of each hold."""
    return [time for frame in frames for time in (frame.time, frame.until) if time]


def conditions_of(frames: Sequence[Frame]) -> BoundaryConditions:
    """What timed frames ask at their first times."""
    return tuple(BoundaryCondition(frame.time or 0.0, frame.states) for frame in frames)


def next_act(
    ahead: Sequence[Frame], states: int, may_cut: bool, may_recede: bool
) -> tuple[int, int]:
    """How many of the frames to plan together, and how many of those to keep."""
    seen = kept = len(ahead)
    for count, frame in enumerate(ahead, 1):
        # Goals that are fixed bear on the pairing of the keyframes before them.
        is_tied = any(each.is_paired for each in ahead[count : count + _LOOKAHEAD])
        if frame.until or (may_cut and len(frame.states) == states and not is_tied):
            seen = kept = count
            break
        if may_cut and may_recede and count == _KEPT + _LOOKAHEAD and len(ahead) > LONG_SHOW:
            seen, kept = count, _KEPT
            break
    values = sum(len(frame.states) for frame in ahead[:seen])
    if seen > 1 and values > (most := math.isqrt(_MOST_ENTRIES // seen)):
        raise ValueError(
            f"The {seen} keyframes fix {values} values of each particle, but so many may "
            f"fix at most {most}. Steer through them in several runs."
        )
    return seen, kept


def with_keyframe_times(times: Tensor, frames: Sequence[Frame]) -> Tensor:
    """A grid with the times of the timed frames, in place of any time that rounds to one."""
    if len(keyed := times.new_tensor(keyframe_times(frames))) == 1:
        return times
    shortest = float(keyed[0])
    apart = (times[:, None] - keyed).abs().amin(1) > clock_slack(float(keyed[-1]), shortest)
    return torch.cat([times[apart], keyed]).sort().values
