"""The near pairs of particles that move straight, by sweep and prune, compiled for the CPU.

Each move has a bounding box. With the boxes sorted by their low ends on one axis, those that can be
near a box follow it in one run. Boxes that are near on every axis are then measured exactly. That
tries far fewer pairs than cell lists, which widen every radius by the fastest particle's travel.
"""

from __future__ import annotations

import numpy as np

from torchslice.transport.cpu.jit import Array, kernel


def sweep(starts: Array, moves: Array, reach: Array, most: int) -> tuple[Array, Array] | None:
    """For clouds `(S, N, 3)`: the near pairs `(2, P)` of flattened rows, and their distances.

    The sweep is along the first axis. The result is None if there are more than `most` pairs.
    """
    lows = np.minimum(starts, starts + moves)
    order = (lows[..., 0].argsort(1) + lows.shape[1] * np.arange(len(lows))[:, None]).ravel()
    starts, moves, lows = (
        np.ascontiguousarray(each.reshape(-1, 3).take(order, 0).T) for each in (starts, moves, lows)
    )
    pairs, distances = np.empty((2, most), np.int64), np.empty(most)
    found = _sweep(starts, moves, lows, lows + np.abs(moves), reach, pairs, distances)
    return None if found < 0 else (order[pairs[:, :found]], distances[:found].copy())


@kernel
def _sweep(
    starts: Array,
    moves: Array,
    lows: Array,
    highs: Array,
    reach: Array,
    pairs: Array,
    distances: Array,
) -> int:
    count, found = starts.shape[1] // len(reach), 0
    for i in range(starts.shape[1]):
        radius = reach[i // count]
        for j in range(i + 1, (i // count + 1) * count):
            if lows[0, j] > highs[0, i] + radius:
                break
            across = max(lows[1, j] - highs[1, i], lows[1, i] - highs[1, j])
            if max(across, lows[2, j] - highs[2, i], lows[2, i] - highs[2, j]) > radius:
                continue
            closing, speed, square = 0.0, 1e-300, 0.0
            for k in range(3):
                along = moves[k, i] - moves[k, j]
                closing -= (starts[k, i] - starts[k, j]) * along
                speed += along * along
            fraction = min(max(closing / speed, 0.0), 1.0)
            for k in range(3):
                gap = starts[k, i] - starts[k, j] + fraction * (moves[k, i] - moves[k, j])
                square += gap * gap
            if square <= radius * radius:
                if found == len(distances):
                    return -1
                pairs[0, found], pairs[1, found], distances[found] = i, j, np.sqrt(square)
                found += 1
    return found
