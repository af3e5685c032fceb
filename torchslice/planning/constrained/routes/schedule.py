"""Who is where on a roadmap at each step, so that no two robots meet: multi-agent path finding.

In a step each robot waits, or moves along one edge. Two moves conflict if the robots, going
straight and steadily, would come nearer than the separation. That rule is geometric, so it holds
for any graph and for starts that are not on a lattice.

This is prioritized planning. Robots are planned one at a time, by dynamic programming on the
time-expanded graph, for the fewest conflicts with the others and then the least

    length + squared distance from a steady pace,    or, if they hurry,    length + time of arrival.

A robot goes before one whose route crosses its start, and after one whose route crosses its goal.
If goals were assigned by least squared length on the graph, these rules form no cycle (as Turpin et
al. show for the bottleneck assignment): the sum of a robot's two dual potentials falls along each.
Every robot could then wait until those before it have arrived. So on a grid, robots that hurry
always find a schedule, given enough steps. A steady pace is tried first, as it costs less energy.

Robots with goals of their own have no such guarantee. Any conflicts that are left are repaired by
large neighbourhood search, as in MAPF-LNS2: the few robots round one are planned again. Two that
must both back out defeat every order, so where that stalls, a pair is planned in its joint states.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchslice._core.progress import Progress

# In lattice spacings: the cost of a conflict, and how far a path may stray from its route at first
# and in repairs. A wider tube has more ways round, and takes longer to search.
_CONFLICT, _TUBES = 1e4, (2.1, 3.5, 7.0)
# What a mean squared lag of one spacing costs, over the route's length, and what a step's delay
# costs in a hurry. More of either keeps the pace better, by longer detours.
_LAG, _LATE = 3.0, 0.5
# The robots that are planned again together, and the repairs in a row that may gain nothing.
_NEIGHBOURHOOD, _PATIENCE = 6, 40
# After so many idle repairs, a pair is planned jointly. It gets the widest tube that keeps the
# product of the steps and both robots' moves under the limit. More would find a further niche.
_PAIR_AFTER, _PAIR_TUBES, _MOST_PAIR_WORK = 10, (20.0, 7.0, 3.5), 10_000_000


class Moves:
    """The directed edges of a graph, with a loop at each node for waiting, sorted by their heads.

    `stretch` multiplies a difference of two nodes before it is compared with `separation`.
    """

    def __init__(
        self, nodes: NDArray, graph: Any, spacing: float, separation: float, stretch: NDArray
    ) -> None:
        from scipy import sparse, spatial

        self.nodes, self.spacing, self.separation = nodes, spacing, separation
        graph = (graph + sparse.identity(len(nodes))).tocsr()
        self.firsts, self.tails = graph.indptr, graph.indices
        self.heads = np.arange(len(nodes)).repeat(np.diff(self.firsts))
        self.lengths = np.linalg.norm(nodes[self.heads] - nodes[self.tails], axis=1) / spacing
        self.waits = np.flatnonzero(self.heads == self.tails)
        self._starts = (nodes * stretch)[self.tails]
        self._along = (nodes * stretch)[self.heads] - self._starts
        self._reach = separation + np.linalg.norm(self._along, axis=1).max()
        self._middles = spatial.KDTree(self._starts + self._along / 2, balanced_tree=False)
        self._tree, self._conflicts = spatial.KDTree(nodes), dict[int, NDArray]()

    def near(self, points: NDArray, radius: float) -> NDArray:
        """The nodes within so many spacings of some of the points."""
        return np.concatenate(self._tree.query_ball_point(points, radius * self.spacing)).astype(
            int
        )

    def among(self, nodes: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The moves between some sorted nodes, their tails among those, and each head's first."""
        counts, places = self.firsts[nodes + 1] - self.firsts[nodes], np.full(len(self.nodes), -1)
        moves = (self.firsts[nodes] - counts.cumsum() + counts).repeat(counts)
        moves, places[nodes] = moves + np.arange(len(moves)), np.arange(len(nodes))
        moves = moves[places[self.tails[moves]] >= 0]
        firsts = np.r_[self.heads[moves].searchsorted(nodes), len(moves)]
        return moves, places[self.tails[moves]], firsts

    def conflicts(self, path: NDArray) -> tuple[NDArray, NDArray]:
        """Every move, with its step, that conflicts with a path of moves."""
        from scipy import spatial

        if new := [move for move in set(path.tolist()) if move not in self._conflicts]:
            found = spatial.KDTree(self._middles.data[new]).sparse_distance_matrix(
                self._middles, self._reach, output_type="ndarray"
            )
            found = found[found["i"].argsort(kind="stable")]
            own, others = np.array(new)[found["i"]], found["j"]
            gaps, along = (each[others] - each[own] for each in (self._starts, self._along))
            nearest = -(gaps * along).sum(1) / (np.square(along).sum(1) + 1e-300)
            gaps += nearest.clip(0, 1)[:, None] * along
            is_near = np.square(gaps).sum(1) < self.separation**2
            cuts = found["i"][is_near].searchsorted(np.arange(1, len(new)))
            self._conflicts.update(zip(new, np.split(others[is_near], cuts), strict=True))
        lists = [self._conflicts[move] for move in path.tolist()]
        return np.concatenate(lists), np.arange(len(path)).repeat([len(each) for each in lists])


class _Options(NamedTuple):
    """A robot's part of the graph, as `Moves.among` gives it, and its costs at each step."""

    nodes: NDArray
    moves: NDArray
    tails: NDArray
    firsts: NDArray
    costs: NDArray  # (T, moves)
    lags: NDArray  # (T, nodes)

    def into(self, node: int) -> slice:
        return slice(self.firsts[node], self.firsts[node + 1])


class Schedule:
    """Paths that keep near `wanted` `(N, T + 1, d)`. `walks` are the nodes of the shortest routes.

    Attributes:
        conflicts: How many are left, each a pair of robots and a step.
    """

    def __init__(self, moves: Moves, walks: NDArray, wanted: NDArray, *, hurries: bool) -> None:
        self.moves, self.walks, self.wanted, self.hurries = moves, walks, wanted, hurries
        robots, steps = len(wanted), wanted.shape[1] - 1
        self._lengths = np.linalg.norm(np.diff(wanted, axis=1), axis=-1).sum(1) / moves.spacing
        # For each move and step, the robots that it would conflict with.
        self._taken = np.zeros((len(moves.tails), steps), np.uint16)
        self._paths, self.conflicts = np.zeros((robots, steps), int), 0
        for robot in range(robots if hurries else 0):
            self._insert(robot, moves.waits[walks[robot, 0]].repeat(steps))
        for robot in self._priorities():
            if hurries:
                self._remove(robot)
            self._insert(robot, self._best_path(robot, _TUBES[0]))

    def positions(self) -> NDArray:
        """`(N, at most T + 1, d)`, without the steps in which nobody moves."""
        paths = self._paths[:, self.moves.lengths[self._paths].any(0)]
        return self.moves.nodes[np.c_[self.walks[:, 0], self.moves.heads[paths]]]

    def repair(self, most: int, count: Progress) -> None:
        """Plan at `most` so many neighbourhoods again."""
        random, idle = np.random.default_rng(0), 0
        for _ in range(most):
            if not self.conflicts or idle == _PATIENCE or count.is_late:
                return
            # Each path conflicts with itself.
            met = np.argwhere(self._taken[self._paths, np.arange(self._paths.shape[1])] > 1)
            (robot, step), before = met[random.integers(len(met))], self.conflicts
            places = self.moves.nodes[self.moves.heads[self._paths[:, step]]]
            nearest = np.linalg.norm(places - places[robot], axis=1).argsort(kind="stable")
            size = _NEIGHBOURHOOD + idle // 4
            others = random.permutation(nearest[2 : 3 * size // 2])[: size - 2]
            group = random.permutation(np.r_[nearest[:2], others])
            self._replan(group, _TUBES[random.integers(min(len(_TUBES), 2 + idle // 4))])
            if self.hurries and (idle + 1) % _PAIR_AFTER == 0 and self.conflicts == before:
                self._replan_jointly(nearest[:2])
            idle = 0 if self.conflicts < before else idle + 1

    def _priorities(self) -> list[int]:
        """A topological order, long trips first. A cycle is cut where fewest rules break."""
        robots, walks = np.arange(len(self.walks)), self.walks
        passes = np.zeros((len(self.moves.nodes), len(robots)), bool)
        passes[walks, robots[:, None]] = True
        precedes = len(robots) * (passes[walks[:, 0]] | passes[walks[:, -1]].T)
        # Off the lattice, a route may also graze an end. That is the weaker rule.
        radius, nodes = self.moves.separation / self.moves.spacing, self.moves.nodes
        for robot, (start, goal) in enumerate(walks[:, [0, -1]]):
            precedes[robot] += passes[self.moves.near(nodes[[start]], radius)].any(0)
            precedes[:, robot] += passes[self.moves.near(nodes[[goal]], radius)].any(0)
        np.fill_diagonal(precedes, 0)
        ranks, order = precedes.sum(0) - self._lengths / (self._lengths.max() + 1), []
        for _ in robots:
            order.append(int(ranks.argmin()))
            ranks -= precedes[order[-1]]
            ranks[order[-1]] = np.inf
        return order

    def _replan(self, group: NDArray, tube: float) -> None:
        """Keep the new paths, unless they have more conflicts."""
        before, paths, done = self.conflicts, self._paths[group], 0
        for robot in group:
            self._remove(robot)
        while done < len(group) and self.conflicts <= before:
            self._insert(group[done], self._best_path(group[done], tube))
            done += 1
        if self.conflicts > before:
            for robot in group[:done]:
                self._remove(robot)
            for robot, path in zip(group, paths, strict=True):
                self._insert(robot, path)

    def _replan_jointly(self, pair: NDArray) -> None:
        before, paths = self.conflicts, self._paths[pair]
        for robot in pair:
            self._remove(robot)
        found = self._best_pair(pair)
        for tried in [paths] if found is None else [found, paths]:
            for robot, path in zip(pair, tried, strict=True):
                self._insert(robot, path)
            if self.conflicts <= before:
                return
            for robot in pair:
                self._remove(robot)

    def _insert(self, robot: int, path: NDArray) -> None:
        self._paths[robot] = path
        self.conflicts += int(self._taken[path, np.arange(len(path))].sum())
        self._taken[self.moves.conflicts(path)] += 1

    def _remove(self, robot: int) -> None:
        path = self._paths[robot]
        self._taken[self.moves.conflicts(path)] -= 1
        self.conflicts -= int(self._taken[path, np.arange(len(path))].sum())

    def _best_path(self, robot: int, tube: float) -> NDArray:
        """Its moves, by a forward pass over the steps and then back from its goal."""
        own, walk = self._options(robot, tube), self.walks[robot]
        costs, least = own.costs, np.where(own.nodes == walk[0], 0, np.inf)
        for cost, lag in zip(costs, own.lags, strict=True):
            cost += least[own.tails]
            least = np.minimum.reduceat(cost, own.firsts[:-1]) + lag
        node, path = own.nodes.searchsorted(walk[-1]), []
        for cost in costs[::-1]:
            path.append(own.firsts[node] + cost[own.into(node)].argmin())
            node = own.tails[path[-1]]
        return own.moves[path[::-1]]

    def _best_pair(self, pair: NDArray) -> NDArray | None:
        """Likewise for two robots, on the product of their tubes; None if that is too large."""
        for tube in _PAIR_TUBES:
            a, b = (self._options(robot, tube) for robot in pair)
            if a.costs.size * len(b.moves) <= _MOST_PAIR_WORK:
                break
        else:
            return None
        others, own = self.moves.conflicts(a.moves)
        is_shared, clashes = np.isin(others, b.moves), np.zeros((len(a.moves), len(b.moves)))
        clashes[own[is_shared], b.moves.searchsorted(others[is_shared])] = _CONFLICT
        (first, i), (second, j) = (
            each.nodes.searchsorted(self.walks[robot, [0, -1]])
            for each, robot in zip((a, b), pair, strict=True)
        )
        least, path = np.full((len(a.costs) + 1, len(a.nodes), len(b.nodes)), np.inf), []
        least[0, first, second] = 0

        def costs(step: int, rows: slice, columns: slice) -> NDArray:
            before = least[step][a.tails[rows]][:, b.tails[columns]] + clashes[rows, columns]
            return before + a.costs[step, rows, None] + b.costs[step, columns]

        for step, lags in enumerate(zip(a.lags, b.lags, strict=True)):
            by_first = np.minimum.reduceat(costs(step, slice(None), slice(None)), a.firsts[:-1])
            least[step + 1] = np.minimum.reduceat(by_first, b.firsts[:-1], 1) + np.add.outer(*lags)
        for step in reversed(range(len(a.costs))):
            cost = costs(step, a.into(i), b.into(j))
            row, column = np.add(divmod(cost.argmin(), cost.shape[1]), (a.firsts[i], b.firsts[j]))
            path.append((a.moves[row], b.moves[column]))
            i, j = a.tails[row], b.tails[column]
        return np.array(path[::-1]).T

    def _options(self, robot: int, tube: float) -> _Options:
        from scipy.spatial.distance import cdist

        graph, walk, wanted = self.moves, self.walks[robot], self.wanted[robot]
        steps, length = len(wanted) - 1, self._lengths[robot]
        spine = wanted[:: max(1, int(steps / (length + 1)))]
        nodes = np.union1d(walk, graph.near(spine, tube))
        moves, tails, firsts = graph.among(nodes)
        if self.hurries:
            lags = np.broadcast_to(np.where(nodes == walk[-1], 0, _LATE), (steps, len(nodes)))
        else:
            lags = cdist(wanted[1:], graph.nodes[nodes], "sqeuclidean")
            lags *= _LAG / (graph.spacing**2 * steps * (length + 1))
        costs = np.multiply(self._taken[moves].T, _CONFLICT, order="C")
        costs += graph.lengths[moves]
        return _Options(nodes, moves, tails, firsts, costs, lags)
