"""The obstacles and bounds of a constrained plan, in a plane or in space.

An obstacle is the zero level set of its slack, sampled on a grid: a filled contour in a plane, and
a surface by marching cubes in space. So a user's own function is drawn like any other obstacle.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from torchslice.constraints.gauge import Gauge
from torchslice.plot._draw import is_space
from torchslice.plot._select import Member, to_numpy

OBSTACLE = "#5b6470"
# Samples along each axis in a plane and in space: for a convex obstacle or a shadow, for any other
# obstacle, and along an axis that is not shown. More draw finer outlines, and take longer.
_SAMPLES, _FINE_SAMPLES, _HIDDEN_SAMPLES = {2: 160, 3: 18}, {2: 600, 3: 40}, 16


class TimedMark(NamedTuple):
    """What was drawn for a constraint that applies for only part of the flight."""

    artist: Artist
    gauge: Gauge

    def show_at(self, t: float) -> None:
        self.artist.set_visible(_applies_at(self.gauge, t))


def draw_obstacles(
    ax: Axes, member: Member, shown: list[int]
) -> tuple[np.ndarray, list[TimedMark]]:
    """Draw those near the paths. The first result is the corners `(2, len(shown))` of all to see.

    One that also depends on other states is drawn as its shadow, and paler.
    """
    states = member.states.detach()
    box = np.stack([to_numpy(states.amin((0, 1))), to_numpy(states.amax((0, 1)))])
    seen, gauges = box[:, shown], member.gauges()
    room = 0.12 * np.ptp(seen, axis=0).max() or 1.0
    walls = [each for each in gauges if each.kind == "wall" and set(each.columns) & set(shown)]
    fences = [each for each in gauges if each.shape == "concave" and each.extent is not None]
    fences = [each for each in fences if each.size is None]
    view = box + np.array([[-room], [room]])
    timed = [g for g in gauges if not all(_applies_at(g, t) for t in member.times[[0, -1]])]
    for fence in fences:
        if fence not in timed:
            _clip(view, fence)
    for wall in walls:
        if (
            wall.extent is not None
            and (np.diff(part := _clip(view.copy(), wall), axis=0) > 0).all()
        ):
            is_own = np.isin(shown, wall.columns)
            seen = np.where(is_own, _hull(seen, part[:, shown]), seen)
    view[:, shown] = seen + 0.04 * room * np.array([[-4], [4]])
    drawn = [(_draw_wall(ax, wall, shown, view, states.device), wall) for wall in walls]
    for fence in fences if len(shown) == 2 else ():
        for column, sides in zip(fence.columns, to_numpy(fence.extent).T, strict=True):  # type: ignore[arg-type]
            for side in sides[(view[0, column] <= sides) & (sides <= view[1, column])]:
                if column in shown:
                    line = ax.axvline if column == shown[0] else ax.axhline
                    mark = line(side, color=OBSTACLE, linewidth=1, linestyle="--", zorder=0)
                    drawn.append((mark, fence))
    return seen, [TimedMark(mark, gauge) for mark, gauge in drawn if mark and gauge in timed]


def fade(ax: Axes, marks: list[TimedMark]) -> None:
    """For a picture of all times, in which a path may cross an obstacle that has gone."""
    for mark in marks:
        mark.artist.set_alpha((mark.artist.get_alpha() or 1) / 3)
    if marks:
        nowhere: list[list[float]] = [[]] * (3 if is_space(ax) else 2)
        ax.plot(*nowhere, "s", color=OBSTACLE, alpha=0.2, label="for a time")


def _applies_at(gauge: Gauge, t: float) -> bool:
    return gauge.applies_between(t * (1 - 1e-6), t * (1 + 1e-6))  # A kept time may be rounded.


def _hull(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])


def _clip(box: np.ndarray, gauge: Gauge, spare: float = 0.0) -> np.ndarray:
    """Cut `box` in place to the gauge's extent, widened by the fraction `spare`, and return it."""
    if gauge.extent is not None:
        low, high = to_numpy(gauge.extent)
        low, high = np.maximum(box[0, gauge.columns], low), np.minimum(box[1, gauge.columns], high)
        box[0, gauge.columns] = np.maximum(box[0, gauge.columns], low - spare * (high - low))
        box[1, gauge.columns] = np.minimum(box[1, gauge.columns], high + spare * (high - low))
    return box


def _draw_wall(
    ax: Any, wall: Gauge, shown: list[int], view: np.ndarray, device: Any
) -> Artist | None:
    # Sampled over its own extent, so that a thin wall is not missed.
    low, high = _clip(view.copy(), wall, spare=0.03)
    hidden = [column for column in wall.columns if column not in shown]
    if (low > high).any() or len(hidden) > 2:
        return None
    is_plain = wall.shape == "convex" or hidden
    count = (_SAMPLES if is_plain else _FINE_SAMPLES)[len(shown)] // max(1, 2 * len(hidden) - 1)
    axes = {column: np.linspace(low[column], high[column], count) for column in shown}
    axes |= {column: np.linspace(low[column], high[column], _HIDDEN_SAMPLES) for column in hidden}
    grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    points = torch.from_numpy(np.stack([grids[column] for column in wall.columns], -1))
    with torch.no_grad():
        slack = to_numpy(wall.slack(points.to(device)))
    slack = slack.reshape(*slack.shape[: len(shown)], -1).min(-1)
    if slack.min() >= 0:
        return None
    is_first = "obstacle" not in ax.get_legend_handles_labels()[1]
    if len(shown) == 2:
        grid, alpha = [axes[column] for column in shown], 0.25 if hidden else 0.6
        marks = ax.contourf(
            *grid, slack.T, [slack.min(), 0], colors=OBSTACLE, alpha=alpha, zorder=0
        )
        marks.set(edgecolor=OBSTACLE, linewidth=0.5)
        marks.sticky_edges.x[:] = marks.sticky_edges.y[:] = []
    else:
        marks = _draw_surface(ax, slack, low[shown], high[shown])
    if is_first:
        ax.plot(*[[]] * len(shown), "s", color=OBSTACLE, alpha=0.6, label="obstacle")
    return marks


def _draw_surface(ax: Any, slack: np.ndarray, low: np.ndarray, high: np.ndarray) -> Artist:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection
    from skimage.measure import marching_cubes

    # A rim of free space closes an obstacle that runs out of the picture.
    rimmed = np.pad(slack, 1, constant_values=1e3 * np.abs(slack).max())
    vertices, faces, *_ = marching_cubes(rimmed, 0.0, allow_degenerate=False)
    vertices = low + (vertices - 1) * (high - low) / (len(slack) - 1)
    style = {"facecolors": "#9aa5b4", "shade": True, "alpha": 0.45, "linewidths": 0}
    surface = Poly3DCollection(vertices[faces], antialiased=False, **style)
    ax.add_collection(surface, autolim=False)
    return surface
