"""Grid maps and their references, in NumPy and SciPy alone. A map is `free[x, y]`."""

from __future__ import annotations

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy import ndimage, sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csgraph

from experiments.constraints.scenes import Scene
from torchslice.constraints import Bounds, Obstacle


def read(path: Path) -> np.ndarray:
    """A MovingAI map, without the library's own reader."""
    return np.array([[mark in ".GS" for mark in row] for row in path.read_text().split()[7:]]).T


def maze(side: int, seed: int) -> np.ndarray:
    """Corridors one cell wide with no loop, from a random spanning tree of side² crossings."""
    free = np.zeros((2 * side - 1,) * 2, bool)
    graph = _graph(np.ones((side, side), bool), diagonals=False)
    graph.data = np.random.default_rng(seed).uniform(1, 2, graph.nnz)
    ends = csgraph.minimum_spanning_tree(graph).nonzero()
    free[::2, ::2] = free[tuple(np.add(*(np.divmod(each, side) for each in ends)))] = True
    return free


def random_cells(free: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Starts and goals, each without repeats, in the largest connected part."""
    parts, random = ndimage.label(free)[0], np.random.default_rng(seed)
    cells = np.argwhere(parts == np.bincount(parts[free]).argmax())
    return random.choice(cells, count, replace=False), random.choice(cells, count, replace=False)


def distances(
    free: np.ndarray, starts: np.ndarray, goals: np.ndarray, *, diagonals: bool = False
) -> np.ndarray:
    """From each start to each goal. A diagonal move may not cut a corner."""
    first, second = (np.ravel_multi_index(each.T, free.shape) for each in (starts, goals))
    return csgraph.dijkstra(_graph(free, diagonals), False, first)[:, second]


def least_total(lengths: np.ndarray) -> float:
    return float(lengths[linear_sum_assignment(lengths)].sum())


def least_longest(lengths: np.ndarray) -> float:
    """The longest trip of the bottleneck assignment, which no other assignment can shorten."""
    values = np.unique(lengths)
    while len(values) > 1:
        middle = (len(values) - 1) // 2
        matched = csgraph.maximum_bipartite_matching(sparse.csr_matrix(lengths <= values[middle]))
        values = values[: middle + 1] if matched.min() >= 0 else values[middle + 1 :]
    return float(values[0])


def scene(
    free: np.ndarray,
    starts: np.ndarray,
    goals: np.ndarray,
    order: int,
    longest: float,
    clearance: float = 0.25,
    separation: float | None = 0.5,
) -> Scene:
    """Between the centres of cells, with speed and input at most 1."""
    made = Scene(starts + 0.5, goals + 0.5, order, 4 * longest + 10, separation, 1.0, 1.0)
    edge = Bounds([clearance] * free.ndim, np.subtract(free.shape, clearance), range(free.ndim))
    made.obstacles += [Obstacle.grid(~free, clearance=clearance), edge]
    made.walls.append(partial(room, free, clearance))
    return made


def room(free: np.ndarray, clearance: float, points: np.ndarray) -> np.ndarray:
    """The exact distance to the walls and the edge, less `clearance`, all in cells."""
    reach = int(clearance) + 1
    around = np.array(list(product(range(-reach, reach + 1), repeat=free.ndim)))
    cells = np.floor(points).astype(int)[:, None] + around
    is_free = np.pad(free, 1)[tuple(np.moveaxis((cells + 1).clip(0, np.add(free.shape, 1)), -1, 0))]
    gaps = np.linalg.norm((np.abs(points[:, None] - cells - 0.5) - 0.5).clip(0), axis=-1)
    return np.where(is_free, reach, gaps).min(1) - clearance


def _graph(free: np.ndarray, diagonals: bool) -> sparse.csr_matrix:
    cells, padded, edges = np.argwhere(free), np.pad(free, 1), []
    for step in product((-1, 0, 1), repeat=free.ndim):
        if step > (0,) * free.ndim and (diagonals or np.abs(step).sum() == 1):
            passed = product(*({0, each} for each in step))
            own = cells[np.all([padded[tuple((cells + 1 + each).T)] for each in passed], 0)]
            ends = [np.ravel_multi_index(each.T, free.shape) for each in (own, own + step)]
            edges.append([np.full(len(own), np.linalg.norm(step)), *ends])
    lengths, first, second = (np.concatenate(each) for each in zip(*edges, strict=True))
    return sparse.csr_matrix((lengths, (first, second)), (free.size, free.size))
