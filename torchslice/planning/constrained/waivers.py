"""Where a constraint that cannot hold is relaxed, so that it can hold everywhere else.

A start or a goal may itself break a constraint. Insisting on it there would make the search trade
away the other constraints, for nothing. So in a short window round that time, that particle need
only keep

    slack + depth ≥ 0,

where the depth is at first its violation at the start or goal. It may go no deeper, and must be out
when the window ends. Only if the search stalls is the depth raised, or the window widened.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.constraints.gauge import Gauge
from torchslice.control.boundary import times_of
from torchslice.control.motion import Motion

# The first and the widest window, as fractions of the plan's duration. A shorter first one would
# lead particles out sooner, for more energy and more rounds.
_FIRST_WINDOW, _WIDEST_WINDOW = 1 / 32, 1 / 4
# A depth grows by this many times a violation that the search could not remove. Less would stay
# nearer the least depth that is possible, for more rounds.
_DEEPER = 1.25
# A violation within this many windows of a start or a goal is put down to it.
_NEAR = 3


class Violations(NamedTuple):
    """Slacks that are negative by `depths`, beyond any waiver. A pair has two `rows`."""

    gauges: Sequence[Gauge]
    rows: Sequence[Tensor]
    times: Tensor
    depths: Tensor

    def of(self, rows: Tensor) -> Violations:
        """Those in which one of these rows has a part."""
        is_own = torch.stack([torch.isin(each, rows) for each in self.rows]).any(0)
        return Violations(
            self.gauges,
            [each[is_own] for each in self.rows],
            self.times[is_own],
            self.depths[is_own],
        )


class Waivers:
    """Each row's depth, for each constraint and each start or keyframe.

    A particle that starts too near one of the `open` gauges, or too fast to keep it, gets a waiver
    too, once the search has failed on it.

    Attributes:
        window: How long before and after its time the search relaxes a constraint.
        cut_off: The rows that have no way round the obstacles, and so ignore them; or None.
    """

    def __init__(self, motion: Motion, open: Sequence[Gauge] = ()) -> None:
        self.open, self._stops = list(open), _stops_of(motion)
        self.window = _FIRST_WINDOW * (self._stops[-1] - self._stops[0])
        if (steps := motion.system.sample_times) is not None:
            self.window = max(self.window, float(steps[1]))
        self.cut_off: Tensor | None = None
        self._zeros = torch.zeros_like(motion.starts[..., 0], dtype=torch.float64).flatten()
        self._depths: dict[tuple[Gauge, int], Tensor] = {}

    def __bool__(self) -> bool:
        return bool(self._depths) or self.cut_off is not None

    def take(self, rows: Tensor | slice, motion: Motion) -> Waivers:
        """A copy for some rows, whose `motion` may have other times."""
        part = copy(self)
        part._stops, part._zeros = _stops_of(motion), self._zeros[rows]
        part._depths = {key: depths[rows] for key, depths in self._depths.items()}
        part.cut_off = None if self.cut_off is None else self.cut_off[rows]
        return part

    def add(self, gauge: Gauge, stop: int, rows: Tensor, depths: Tensor) -> None:
        """Deepen these rows' waivers at the start (`stop` 0) or at a keyframe."""
        more = self._zeros.scatter_reduce(0, rows, depths.to(self._zeros), "amax")
        self._depths[gauge, stop] = self._depths.get((gauge, stop), self._zeros) + more

    def depths_at_start(self, gauge: Gauge) -> Tensor:
        return self._depths.get((gauge, 0), self._zeros)

    def allowance(self, gauges: Sequence[Gauge], rows: Sequence[Tensor], times: Tensor) -> Tensor:
        """What the search adds to the slacks of these rows at these times."""
        return self._within(self.window, gauges, rows, times)

    def certified_allowance(self, gauge: Gauge, rows: Sequence[Tensor], times: Tensor) -> Tensor:
        """What certification adds. Its wider window reaches the search's first unrelaxed sample."""
        allowance = self._within(2 * self.window, [gauge], rows, times)
        if gauge.kind == "wall" and self.cut_off is not None:
            return torch.where(self.cut_off[rows[0]], torch.inf, allowance)
        return allowance

    def deepen(self, found: Violations, *, may_add: bool = True) -> bool:
        """Allow for those violations that lie in a window. False if none does."""
        is_changed = False
        for stop, time in enumerate(self._stops):
            is_near = (found.times - time).abs() < self.window
            if not (may_add and found.gauges[0] in self.open and stop == 0):
                is_near &= self._within(self.window, *found[:3]) > 0
            for gauge in found.gauges if is_near.any() else ():
                rows = torch.cat([each[is_near] for each in found.rows])
                self.add(gauge, stop, rows, _DEEPER * found.depths[is_near].repeat(len(found.rows)))
                is_changed = True
        return is_changed

    def open_to(self, found: Violations) -> Tensor:
        """The violating rows that have any waiver near that time, or that may get one."""
        is_open = self._is_open(
            _NEAR * self.window, found, [*self.open, *(g for g, _ in self._depths)]
        )
        return torch.cat([each[is_open] for each in found.rows])

    def relax(self, found: Violations) -> bool:
        """Widen the window over the violations, and deepen the waivers. False if none is near."""
        first, widest = self.window, _WIDEST_WINDOW * (self._stops[-1] - self._stops[0])
        while self.window < widest:
            near, far = (self._is_open(k * self.window, found, found.gauges) for k in (1, _NEAR))
            if not (far & ~near).any():
                break
            self.window *= 2
        return self.deepen(found) or self.window > first

    def _is_open(self, window: float, found: Violations, gauges: Sequence[Gauge]) -> Tensor:
        is_early = found.times - self._stops[0] < window
        return (self._within(window, gauges, found.rows, found.times) > 0) | (
            is_early & any(gauge in self.open for gauge in gauges)
        )

    def _within(
        self, window: float, gauges: Sequence[Gauge], rows: Sequence[Tensor], times: Tensor
    ) -> Tensor:
        allowance = torch.zeros_like(times) * rows[0]
        for (gauge, stop), depths in self._depths.items():
            if gauge in gauges:
                own = torch.minimum(depths[rows[0]], depths[rows[-1]])
                allowance = allowance.maximum(own * ((times - self._stops[stop]).abs() < window))
        return allowance


def _stops_of(motion: Motion) -> list[float]:
    return [motion.system.plan_start, *times_of(motion.boundary_conditions)]
