"""Pictures of where the particles are: paths, snapshots and an animation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from torchslice._core.arrays import as_list
from torchslice._core.checks import check_count
from torchslice.plot import _draw as draw
from torchslice.plot._obstacles import fade
from torchslice.plot._scene import Scene
from torchslice.plot._select import Coordinates, Index, Member, columns_of
from torchslice.rollouts.trajectory import Trajectory


def trajectories(
    path: Trajectory,
    target: Any = None,
    *,
    ax: Axes | None = None,
    coordinates: Coordinates = None,
    lines: int = 120,
    particles: int = 3000,
    index: Index = None,
) -> Axes:
    """Draw the paths of `lines` particles, from the initial cloud to the final one.

    `coordinates` picks a plane (by default the first two), a space, or one coordinate to draw
    against time. At most `particles` dots stand for each cloud. `index` picks a member of a batch.
    """
    member = Member.of(path, index)
    scene = Scene.of(member, target, coordinates, particles, [0, -1], ax)
    shown, ends, mass, frames = scene.coordinates, scene.clouds, scene.mass, scene.frames
    curves, _ = member.positions(shown, check_count(lines, "lines"), range(len(member.times)))
    ax, times = draw.axes_or_new(ax, len(shown)), member.times
    if len(shown) == 1:
        curves, ends = _against_time(times, curves), _against_time(times[[0, -1]], ends)
    segments = list(np.stack([curves[:-1], curves[1:]], axis=2).reshape(-1, 2, curves.shape[-1]))
    colors = draw.time_colors()(times[:-1] / times[-1] + np.diff(times) / times[-1] / 2)
    style = {"linewidths": 0.6, "alpha": 0.5, "zorder": 1, "rasterized": True}
    kind = Line3DCollection if len(shown) == 3 else LineCollection
    ax.add_collection(kind(segments, colors=colors.repeat(curves.shape[1], 0), **style))
    draw.scatter(ax, ends[0], mass, color=draw.START, alpha=0.7, label="start", zorder=2)
    draw.scatter(ax, ends[1], mass, color=draw.END, alpha=0.7, label="end", zorder=2)
    if len(shown) > 1:
        draw.draw_frames(ax, frames, shown, particles)
        fade(ax, scene.surround(ax, curves))
    else:
        for frame in frames:
            if (columns := columns_of(frame, shown)) is not None:
                values, heights = draw.marginal(frame.law, columns[0], particles)
                outline = frame.time + 0.12 * times[-1] * heights / heights.max()
                ax.fill_betweenx(values, frame.time or 0, outline, **draw.TARGET_FILL)
        ax.set(xlabel="time", ylabel=draw.coordinate_name(shown[0]))
    # Above the plot, where it hides nothing and costs no search among the marks.
    entries = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
    legend = ax.legend(
        entries.values(), entries, loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False
    )
    for handle in legend.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes([30])
    return ax


def snapshot(
    path: Trajectory,
    target: Any = None,
    *,
    t: float | None = None,
    ax: Axes | None = None,
    coordinates: Coordinates = None,
    particles: int = 3000,
    index: Index = None,
) -> Axes:
    """Draw the cloud at the kept time nearest to `t` (by default the last), over the target.

    Two or three `coordinates` give dots, and one gives a histogram.
    """
    member = Member.of(path, index)
    step = len(member.times) - 1 if t is None else member.nearest(t)
    scene = Scene.of(member, target, coordinates, particles, [step], ax)
    ax = draw.axes_or_new(ax, len(scene.coordinates))
    scene.stage(ax)
    return ax


def snapshots(
    path: Trajectory,
    target: Any = None,
    *,
    times: int | Sequence[float] = 5,
    axes: Sequence[Axes] | None = None,
    coordinates: Coordinates = None,
    particles: int = 3000,
    index: Index = None,
) -> list[Axes]:
    """Draw a row of snapshots on one scale, at the given times or at that many even ones."""
    member = Member.of(path, index)
    if isinstance(times, int):
        times = np.linspace(member.times[-1], 0, check_count(times, "times"))[::-1].tolist()
    steps = [member.nearest(float(t)) for t in as_list(times, "times")]
    check_count(len(steps), "the number of times")
    row = list(np.ravel(np.array(axes, dtype=object))) if axes is not None else None
    if row is not None and len(row) != len(steps):
        raise ValueError(f"axes must hold one Axes for each of {len(steps)} times, got {len(row)}")
    scene = Scene.of(member, target, coordinates, particles, steps, row[0] if row else None)
    row = row or draw.new_axes(len(steps), (0.6 + 2.3 * len(steps), 2.8), len(scene.coordinates))
    for position, ax in enumerate(row):
        show = scene.stage(draw.axes_or_new(ax))
        show(position)
        if not draw.is_space(ax):
            ax.label_outer()
    return row


def animation(
    path: Trajectory,
    target: Any = None,
    *,
    ax: Axes | None = None,
    coordinates: Coordinates = None,
    particles: int = 3000,
    frames: int = 60,
    index: Index = None,
) -> FuncAnimation:
    """Play the snapshots at `frames` even times, 20 a second. `.save("run.gif")` writes them."""
    member = Member.of(path, index)
    times = np.linspace(member.times[-1], 0, check_count(frames, "frames"))[::-1]
    steps = [member.nearest(t) for t in times]
    scene = Scene.of(member, target, coordinates, particles, steps, ax)
    ax = draw.axes_or_new(ax, len(scene.coordinates))
    return FuncAnimation(ax.figure.figure, scene.stage(ax), frames=frames, interval=50)


def _against_time(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.broadcast_to(times[:, None, None], values.shape), values], axis=-1)
