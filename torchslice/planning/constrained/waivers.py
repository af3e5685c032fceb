"""Where a constraint that cannot hold is excused, so that it can hold everywhere else.

A start or a goal may itself break a constraint. Insisting on it there would make the search trade
away the other constraints, for nothing. So, as in the elastic mode of SQP, the constraint is soft
for those particles in a short window round that time: a fixed penalty pushes them out, and no
multiplier grows. The window is doubled whenever it proves too short.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchslice.constraints.gauge import Gauge
from torchslice.control.motion import Motion

# The first and the widest window, as fractions of the plan's duration. A shorter first one would
# lead particles out sooner, for more energy and more rounds.
_FIRST_WINDOW, _WIDEST_WINDOW = 1 / 32, 1 / 4


class Waivers:
    """The excused rows of each constraint, by the time of their window.

    With `may_add`, a particle that starts too near a constraint or too fast to keep it is excused
    too, once the search has failed on it.

    Attributes:
        window: How long before and after its time a constraint is soft.
        cut_off: The rows that have no way round the obstacles, and so ignore them; or None.
    """

    def __init__(self, motion: Motion, *, may_add: bool = False) -> None:
        self.start, self.may_add = motion.system.plan_start, may_add
        self._duration = motion.system.horizon - self.start
        self.window = _FIRST_WINDOW * self._duration
        if (steps := motion.system.sample_times) is not None:
            self.window = max(self.window, float(steps[1]))
        self.cut_off: Tensor | None = None
        self._none = torch.zeros_like(motion.starts[..., 0], dtype=torch.bool).flatten()
        self._rows: dict[tuple[Gauge, float], Tensor] = {}

    def __bool__(self) -> bool:
        return bool(self._rows) or self.cut_off is not None

    def add(self, gauge: Gauge, time: float, rows: Tensor) -> None:
        """Excuse the rows with these indices."""
        known = self._rows.get((gauge, time), self._none)
        self._rows[gauge, time] = known.index_fill(0, rows.flatten(), True)

    def softens(self, gauges: Sequence[Gauge], rows: Sequence[Tensor], times: Tensor) -> Tensor:
        """Which samples are soft in the search. Of a pair's two `rows`, both must be excused."""
        return self._within(self.window, gauges, rows, times)

    def excuses(self, gauge: Gauge, rows: Sequence[Tensor], times: Tensor) -> Tensor:
        """Which samples certification skips: all up to the search's first hard ones."""
        is_excused = self._within(2 * self.window, [gauge], rows, times)
        if gauge.kind == "wall" and self.cut_off is not None:
            return is_excused | self.cut_off[rows[0]]
        return is_excused

    def add_early(self, gauges: Sequence[Gauge], rows: Sequence[Tensor], times: Tensor) -> bool:
        """Excuse the violations that come too soon after the start. False if none is new."""
        is_new = (times - self.start < 2 * self.window) & self.may_add
        is_new = is_new & ~self._within(2 * self.window, gauges, rows, times)
        for gauge in gauges if is_new.any() else ():
            self.add(gauge, self.start, torch.cat([each[is_new] for each in rows]))
        return bool(is_new.any())

    def widen(self, gauges: Sequence[Gauge], rows: Sequence[Tensor], times: Tensor) -> bool:
        """Double the window, if some of these violations lie just beyond it."""
        if self.window >= _WIDEST_WINDOW * self._duration:
            return False
        is_near = bool(self._within(3 * self.window, gauges, rows, times).any())
        self.window *= 2 if is_near else 1
        return is_near

    def _within(
        self, window: float, gauges: Sequence[Gauge], rows: Sequence[Tensor], times: Tensor
    ) -> Tensor:
        found = torch.zeros((), dtype=torch.bool, device=times.device)
        for (gauge, time), is_excused in self._rows.items():
            if gauge in gauges:
                is_near = (times - time).abs() < window
                found = found | (is_near & is_excused[rows[0]] & is_excused[rows[-1]])
        return found
