"""Assignment problems that are too large to solve whole, by block coordinate descent.

Only the particles of one block may trade goals. Each block is then a linear assignment problem,
which SciPy solves exactly by shortest augmenting paths, in time cubic in the block's size.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from torchslice.transport.assignment.cells import cell_order

# Up to this many particles are paired at once. More would come nearer the best pairing, for
# memory that grows with the square of this number.
BLOCK = 512


def in_blocks(rows: NDArray, size: int = BLOCK) -> list[NDArray]:
    """Consecutive parts of `rows`, of nearly equal length and none longer than `size`."""
    return np.array_split(rows, -(-len(rows) // size))


def neighbour_blocks(points: NDArray, size: int = BLOCK) -> list[NDArray]:
    """The rows of `points`, in blocks that are compact in space."""
    return in_blocks(np.arange(len(points)) if len(points) <= size else cell_order(points, 1), size)


def best_columns(costs: NDArray) -> NDArray:
    """The column of each row in the cheapest one-to-one assignment. A cost may be infinite."""
    from scipy.optimize import linear_sum_assignment

    if np.isfinite(costs).all():
        # Without what its rows and columns have in common, the solver has less to undo.
        costs = costs - costs.mean(0) - costs.mean(1, keepdims=True)
    return linear_sum_assignment(costs)[1]
