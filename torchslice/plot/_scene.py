"""A few moments of a run, ready to be shown one at a time on the same scale."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchslice._core.checks import check_count
from torchslice.laws.targets import Frame
from torchslice.plot import _draw as draw
from torchslice.plot._obstacles import TimedMark, draw_obstacles
from torchslice.plot._select import Coordinates, Member, choose_coordinates, columns_of, upcoming


@dataclass(frozen=True)
class Scene:
    """The chosen particles in the chosen coordinates at a few times, and the target's frames."""

    member: Member
    coordinates: list[int]
    clouds: np.ndarray  # (moments, particles, 1 to 3)
    mass: np.ndarray
    times: np.ndarray
    end: float
    frames: list[Frame]
    particles: int

    @classmethod
    def of(
        cls,
        member: Member,
        target: Any,
        coordinates: Coordinates,
        particles: int,
        steps: list[int],
        ax: Axes | None,
    ) -> Scene:
        frames = [] if target is None else member.frames(target)
        count = 3 if draw.is_space(ax) else 2
        if coordinates is None and frames:
            fewest = min((frame.states for frame in frames), key=len)
            coordinates = sorted(fewest)[:count]
        shown = choose_coordinates(coordinates, member.states.shape[-1], count)
        if ax is not None and (len(shown) == 3) != (count == 3):
            raise ValueError(
                f"Three coordinates go with an Axes made with projection='3d', and fewer with a "
                f"plain one, but got the coordinates {shown} and {type(ax).__name__}"
            )
        if frames and not any(columns_of(frame, shown) for frame in frames):
            raise ValueError(
                f"target gives the states {list(frames[-1].states)}, so it cannot be drawn in "
                f"coordinates {shown}. Choose among its states, or leave target out"
            )
        clouds, mass = member.positions(shown, check_count(particles, "particles"), steps)
        times = member.times
        return cls(member, shown, clouds, mass, times[steps], times[-1], frames, particles)

    def surround(self, ax: Axes, points: np.ndarray) -> list[TimedMark]:
        """Draw the obstacles, and fit the limits of 2-D or 3-D axes to them and to `points`."""
        points, timed = points.reshape(-1, len(self.coordinates)), list[TimedMark]()
        if self.member.path.constraints:
            corners, timed = draw_obstacles(ax, self.member, self.coordinates)
            points = np.concatenate([points, corners])
        draw.frame(ax, self.coordinates, points)
        return timed

    def stage(self, ax: Axes) -> Callable[[int], Any]:
        """Fit `ax` to every moment, draw the first, and return a function that shows any other."""
        targets = draw.draw_frames(ax, self.frames, self.coordinates, self.particles)
        if len(self.coordinates) > 1:
            mark: Any = draw.scatter(ax, self.clouds[0], self.mass, alpha=0.8, zorder=2)
            move, poses = partial(draw.move, mark), self.clouds
            timed = self.surround(ax, self.clouds)
        else:
            edges = draw.bin_edges(self.clouds, len(self.mass))
            poses = np.stack([draw.density(each[:, 0], self.mass, edges) for each in self.clouds])
            mark = ax.stairs(poses.max(0), edges, fill=True, alpha=0.6, linewidth=0)
            move, timed = mark.set_data, []
            ax.set(xlabel=draw.coordinate_name(self.coordinates[0]), ylabel="density")
        colors = draw.time_colors()(self.times / self.end)

        def show(moment: int) -> None:
            move(poses[moment])
            for frame, marks in enumerate(targets):
                for each in marks:
                    each.set_visible(frame == upcoming(self.frames, self.times[moment]))
            for obstacle in timed:
                obstacle.show_at(self.times[moment])
            mark.set_facecolor(colors[moment])
            ax.set_title(f"t = {self.times[moment]:.3g}", fontsize="medium")

        show(0)
        return show
