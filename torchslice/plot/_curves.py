"""Curves over time: the distance to the target, the energy spent and the constraints' margins."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from torchslice._core.checks import check_count
from torchslice.laws.cloud import Cloud
from torchslice.plot._draw import axes_or_new
from torchslice.plot._select import Index, Member, choose_steps, to_numpy, upcoming
from torchslice.rollouts.trajectory import Trajectory
from torchslice.slicing.unseen import unseen_distance

# Subsampling the particles would put a false floor under the curve, so a large run is
# measured whole, on fewer directions and times: as many as this many projections allow.
_SORT_BUDGET = 200_000_000
_FEWEST_TIMES = 10
_MARGIN_BUDGET = 500_000  # particles × times at which the slacks are drawn


def distance(
    path: Trajectory,
    target: Any,
    *,
    ax: Axes | None = None,
    directions: int | None = None,
    label: str | None = None,
    index: Index = None,
) -> Axes:
    """Draw the sliced distance to the target over time, in physical coordinates.

    It is measured on `directions` directions of its own, the same at every time and every call.
    By default there are 96, and as few as 12 for very large clouds. With keyframes, the
    distance is to the next one, in its states. Spare particles are left out.
    """
    member = Member.of(path, index)
    frames, states = member.frames(target), member.states
    size = states.shape[1] + max(f.law.size if isinstance(f.law, Cloud) else 0 for f in frames)
    if directions is None:
        # Multiples of 12 are whole frames in up to four dimensions.
        directions = 12 * min(max(_SORT_BUDGET // (12 * _FEWEST_TIMES * size), 1), 8)
    count = check_count(directions, "directions")
    affordable = _SORT_BUDGET // (count * size)
    steps = choose_steps(member.times, min(max(affordable, _FEWEST_TIMES), 200))
    steps, values = np.union1d(steps, [member.nearest(f.time or 0) for f in frames]), []
    for k in steps:
        frame = frames[upcoming(frames, member.times[k])]
        cloud = member.bound_for(frame, states[k])
        with torch.no_grad():
            values.append(float(unseen_distance(cloud, frame.law, count, 0x5EED)))
    ax = axes_or_new(ax)
    ax.plot(member.times[steps], values, marker="." if len(steps) <= 20 else None, label=label)
    return _finish(ax, "sliced distance to the target", label)


def energy(
    path: Trajectory,
    *,
    ax: Axes | None = None,
    bounds: bool = False,
    label: str | None = None,
    index: Index = None,
) -> Axes:
    """Draw the input energy spent up to each time, E_u(0, t) = ∫ E|u|² ds.

    `bounds` shades the band from E_z/q₊ to E_z/q₋, which needs a fully actuated system.
    """
    member = Member.of(path, index)
    band = [member.series(bound) for bound in path.energy_bounds()] if bounds else []
    if band and np.isinf(band[1]).any():
        raise ValueError(
            "bounds=True needs a fully actuated system, but this one has q₋ = 0 and so no upper "
            "bound. Leave bounds out."
        )
    ax = axes_or_new(ax)
    (line,) = ax.plot(member.times, member.series(path.cumulative_energy), label=label)
    if band:
        (lower, upper), color, name = band, line.get_color(), "$E_z/q_+$ to $E_z/q_-$"
        ax.fill_between(member.times, lower, upper, color=color, alpha=0.2, lw=0, label=name)
    return _finish(ax, "energy spent", label or bounds)


def margins(path: Trajectory, *, ax: Axes | None = None, index: Index = None) -> Axes:
    """Draw each constraint's least slack over the swarm against time. Below 0, it is broken.

    The legend gives `path.margins`, which also covers the times between those that are drawn.
    """
    member = Member.of(path, index)
    count = int(np.clip(_MARGIN_BUDGET // path.final[..., 0].numel(), 30, 240))
    times = np.linspace(0, member.times[-1], count + 1)
    slacks = to_numpy(member.pick(path.margins_at(times).movedim(0, -1), 2))
    assert path.margins is not None
    least, ax = to_numpy(member.pick(path.margins, 1)), axes_or_new(ax)
    for constraint, curve, margin in zip(path.constraints, slacks, least, strict=True):
        name = textwrap.shorten(repr(constraint), 36, placeholder=" …")
        ax.plot(times, curve, linewidth=1.2, label=f"{name}: {margin:.2g}")
    ax.axhline(0, color="black", linewidth=0.8)
    # The constraints have their own units, and it is near 0 that each matters.
    sizes = np.abs(slacks).max(1)
    smallest = min(sizes[np.isfinite(sizes) & (sizes > 0)], default=1.0)
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(smallest / 3)), linscale=0.7)
    if slacks.min() >= 0:
        ax.set_ylim(bottom=-0.03 * smallest / 3)
    _finish(ax, "margin", False)
    legend = ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="x-small")
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax


def _finish(ax: Axes, quantity: str, labelled: object) -> Axes:
    ax.set(xlabel="time", ylabel=quantity)
    ax.grid(alpha=0.25)
    if ax.get_yscale() == "linear":
        ax.update_datalim([(0, 0)])
    if labelled:
        ax.legend(frameon=False)
    return ax
