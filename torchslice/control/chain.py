"""A motion made of consecutive motions, each of which has a time window of its own."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import torch
from torch import Tensor

from torchslice._core.times import as_times, clock_slack
from torchslice.control.boundary import BoundaryConditions
from torchslice.control.motion import Motion
from torchslice.control.system import System


class ChainedMotion(Motion):
    """Each part runs from its own start until the next one's, and the last until the horizon.

    A part begins in the state that the one before has then. What it would do later is not used.

    Attributes:
        edges: The start of each part, and then the horizon.
    """

    def __init__(
        self, system: System, parts: Sequence[Motion], conditions: BoundaryConditions
    ) -> None:
        ends = [*(part.system.plan_start for part in parts[1:]), system.horizon]
        spans = zip(parts, ends, strict=True)
        self.parts = [inner for part, end in spans for inner in part.parts_until(end)]
        self.edges = [*(part.system.plan_start for part in self.parts), system.horizon]
        jumps = [
            time
            for part, start, end in zip(self.parts, self.edges, self.edges[1:], strict=False)
            for time in (start, *part.breakpoints)
            if self.edges[0] < time < end
        ]
        super().__init__(system, parts[0].starts, breakpoints=sorted(set(jumps)), pins=conditions)
        searched = [part.is_stationary for part in self.parts if part.shooting is not None]
        self.is_stationary = bool(searched) and all(searched)

    def parts_until(self, end: float) -> list[Motion]:
        return [part for part in self.parts if part.system.plan_start < end]

    def part_before(self, t: float) -> Motion:
        return self.parts[bisect_left(self.edges, t, 1, len(self.parts)) - 1]

    def _part_from(self, t: float) -> Motion:
        return self.parts[bisect_right(self.edges, t, 1, len(self.parts)) - 1]

    def control(self, t: float) -> Tensor:
        return self._part_from(t).control(t)

    def controls(self, times: Tensor) -> Tensor:
        return torch.cat([part.controls(own) for part, own in _grouped(times, self._part_from)])

    def state(self, t: float) -> Tensor:
        return self.part_before(t).state(t)

    def states(self, times: Tensor) -> Tensor:
        return torch.cat([part.states(own) for part, own in _grouped(times, self.part_before)])

    def follow(self, times: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        wanted, spent = set(times.tolist()), None
        cuts = sorted({*wanted, *(edge for edge in self.edges if edge < times[-1])})
        for part, ends in _grouped(as_times(cuts[1:]), self.part_before):
            grid = torch.nn.functional.pad(ends, (1, 0), value=part.system.plan_start)
            for end, (x, energy) in zip(ends.tolist(), part.follow(grid), strict=True):
                spent = energy if spent is None else spent + energy
                if end in wanted:
                    yield x, spent
                    spent = None

    def feedback(self, t: float, x: Tensor, step: float | None) -> Tensor:
        # A clock that is a rounding error short of a part has reached it.
        part = self._part_from(t + clock_slack(self.system.horizon, step or torch.inf))
        return part.feedback(max(t, part.system.plan_start), x, step)


def _grouped(times: Tensor, part_at: Callable[[float], Motion]) -> Iterator[tuple[Motion, Tensor]]:
    return ((part, as_times(list(own))) for part, own in groupby(times.tolist(), part_at))
