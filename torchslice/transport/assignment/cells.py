"""The leaf order of a balanced k-d tree, in which neighbouring rows are neighbours in space.

A cell is split near the median of its widest axis. Unlike a space-filling curve on a fixed grid,
this gives cells of equal counts for any density.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from torchslice.transport.hooks import run_kernel


def cell_order(points: NDArray, leaf: int) -> NDArray:
    """An order of the rows of float64 `points` in which each run of `leaf` is a compact cell."""
    return run_kernel("assignment.cells", "cell_order", plain_cell_order, points, leaf)


def plain_cell_order(points: NDArray, leaf: int) -> NDArray:
    rows, spans = np.arange(len(points)), [(0, len(points))]
    while spans:
        low, high = spans.pop()
        if high - low > leaf:
            part, half = points[rows[low:high]], -(-(high - low) // leaf) // 2 * leaf
            rows[low:high] = rows[low:high][part[:, part.var(0).argmax()].argpartition(half)]
            spans += [(low, low + half), (low + half, high)]
    return rows
