"""The transition matrix and Gramian of any run of consecutive cells, from a segment tree.

Spans compose associatively:

    Φ = Φ₂ Φ₁,    W = Φ₂ W₁ Φ₂ᵀ + W₂.

Level j of the tree holds the spans of aligned runs of 2ʲ cells, so a query takes O(log cells)
products. Running products from time 0 would be quicker, but would need Φ⁻¹, which a damped or an
unstable plant does not have in float64.
"""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchslice._core.pickling import Stored

Span = tuple[Tensor, Tensor]  # Φ and W


def compose(earlier: Span, later: Span) -> Span:
    return later[0] @ earlier[0], later[0] @ earlier[1] @ later[0].mT + later[1]


class SpanTable(Stored):
    """Built from each cell's Φ and W, `(cells, n, n)`."""

    def __init__(self, transitions: Tensor, gramians: Tensor) -> None:
        identity = torch.eye(transitions.shape[-1], dtype=torch.float64, device="cpu")[None]
        level, self._levels = (transitions, gramians), list[Span]()
        while count := len(level[0]):
            # The last entry is the span of no cells.
            self._levels.append(
                (torch.cat([level[0], identity]), torch.cat([level[1], 0 * identity]))
            )
            earlier, later = (slice(first, count - count % 2, 2) for first in (0, 1))
            level = compose(*((level[0][half], level[1][half]) for half in (earlier, later)))

    def runs(self, first: NDArray, stop: NDArray) -> list[Span]:
        """Spans `(Q, n, n)`, in order of time, that compose to the cells from `first` to `stop`."""
        heads, tails = list[Span](), list[Span]()
        for level in range(len(self._levels)):
            if not (first < stop).any():
                break
            if (taken := (first < stop) & (first % 2 == 1)).any():
                heads.append(self._take(level, np.where(taken, first, -1)))
                first = first + taken
            if (taken := (first < stop) & (stop % 2 == 1)).any():
                tails.append(self._take(level, np.where(taken, stop - 1, -1)))
                stop = stop - taken
            first, stop = first // 2, stop // 2
        return [*heads, *reversed(tails)]

    def span(self, first: NDArray, stop: NDArray) -> Span:
        """Φ and W of the cells from `first` up to, but not including, `stop`."""
        total, *others = self.runs(first, stop) or [self._take(0, np.full(len(first), -1))]
        for run in others:
            total = compose(total, run)
        return total

    def _take(self, level: int, index: NDArray) -> Span:
        rows = torch.from_numpy(index)
        return self._levels[level][0][rows], self._levels[level][1][rows]
