"""The picture of the quadrotors' flights, with and without tracking."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from experiments import figures
from experiments.flight.courses import STEP, Course
from experiments.flight.flights import SUBSTEPS, WIDTH, Flight


def draw(
    course: Course, planned: np.ndarray, tracked: list[Flight], untracked: list[Flight], file: Path
) -> None:
    """The paths are those of the first flights, and the curves are the worst of all the flights."""
    figure, axes = figures.panels(3, 2, size=(11, 7.9), height_ratios=[1.5, 0.87, 1.25])
    (error_ax, gap_ax), ended = axes[2], [each.until(course.horizon) for each in untracked]
    kinds = ('tracking="auto"', tracked, "C0"), ("tracking=None", ended, "C3")
    for (name, flights, color), (above, beside) in zip(kinds, axes[:2].T, strict=True):
        _paths(above, course, planned, flights[0].positions, 1, color)
        _paths(beside, course, planned, flights[0].positions, 2, color)
        above.set_title(name, color=color)
        errors = np.max([each.errors for each in flights], 0)
        gaps = np.min([each.gaps["drones"] for each in flights], 0)
        error_ax.semilogy(STEP * np.arange(1, len(errors)), errors[1:], color)
        gap_ax.plot(STEP / SUBSTEPS * np.arange(len(gaps)), gaps, color)
    for left, right in axes[:2]:
        right.sharex(left)
        right.sharey(left)
        left.autoscale()
    axes[0, 0].legend(loc="upper left", frameon=False, fontsize="small")
    for level, name in (course.separation, "planned separation"), (WIDTH, "rotors touch"):
        gap_ax.axhline(level, color="0.4", linestyle=":", linewidth=1)
        gap_ax.annotate(
            name, (1, level), (0, -11), ("axes fraction", "data"), "offset points", ha="right"
        )
    error_ax.set(xlabel="time (s)", ylabel="greatest error from the plan (m)", ylim=(0.01, None))
    error_ax.yaxis.set_major_formatter("{x:g}")
    gap_ax.set(xlabel="time (s)", ylabel="least gap between drones (m)", ylim=(0, None))
    figures.save(figure, file)


def _paths(
    ax: Axes, course: Course, planned: np.ndarray, flown: np.ndarray, axis: int, color: str
) -> None:
    """The view from above if `axis` is 1, and from the side if it is 2."""
    radius = course.pillar_radius
    for x, y in course.pillars:
        if axis == 1:
            ax.add_patch(Circle((x, y), radius, color="0.3"))
        else:
            ax.axvspan(x - radius, x + radius, color="0.92", linewidth=0, zorder=0)
    if axis == 2:
        ax.axhline(0, color="0.3")
    ax.plot(planned[..., 0], planned[..., axis], "0.82", linewidth=3)[0].set_label("planned")
    ax.plot(flown[..., 0], flown[..., axis], color, linewidth=0.6)[0].set_label("flown")
    formations = flown[[round(t / STEP) for t in (0, *course.formations)]]
    ax.scatter(formations[..., 0], formations[..., axis], 7, "k", zorder=3)
    ax.set(aspect="equal", xlabel="x (m)", ylabel="y (m)" if axis == 1 else "height (m)")
