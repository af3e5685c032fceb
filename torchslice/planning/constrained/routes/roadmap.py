"""Routes round the obstacles, from a roadmap.

On a map, the nodes are those of a `Lattice`. Elsewhere, or if that leaves a goal out of reach, it
is a probabilistic roadmap (PRM): free points from a Sobol sequence, and more just outside the
walls. Near nodes are joined by clear segments. Dijkstra's algorithm finds the shortest paths on
that graph, and shortcutting pulls them taut. It needs only a signed distance.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.planning.constrained.routes.free_space import MAP_BACKOFF, FreeSpace
from torchslice.planning.constrained.routes.lattice import Lattice, thinned

# Each attempt has more nodes, in a box that reaches this many diagonals beyond the particles.
_ATTEMPTS = (3000, 0.3), (16_000, 1.0), (16_000, 8.0), (60_000, 0.2)
# Likewise for a lattice, with how often its spacing is halved.
_LATTICES = (0, 1.0), (0, 64.0), (1, 8.0)
HUBS = 48  # each takes one run of Dijkstra's algorithm; more would give shorter routes
# On a lattice every goal is a hub, up to so many goals, and goals times nodes.
MOST_HUBS, _MOST_DISTANCES = 2048, 40_000_000

# In a plane, how many separations beyond the ends a lattice reaches, for robots that must back out
# to a niche. More would find a further one, with more nodes.
_BACKING = 24


class Roadmap:
    """Joins `starts` and `goals`, `(R, d)` each. It searches from some of the goals, the hubs.

    A route goes from its start to its goal's hub, and on to the goal, before it is pulled taut.
    The graph is refined until it joins each start to its goal, or if they are not `paired` yet,
    until each of its parts has as many goals as starts. A lattice has room for robots `separation`
    apart, and its spacing is halved `fineness` times.

    Attributes:
        spacing: That of the lattice; None for a PRM.
        lengths: If every goal is a hub of a lattice, the lengths `(R, R)` from starts to goals.
    """

    def __init__(
        self,
        space: FreeSpace,
        starts: Tensor,
        goals: Tensor,
        *,
        paired: bool,
        separation: float = 0.0,
        fineness: int = 0,
    ) -> None:
        from scipy.sparse import csgraph

        self.space, self.count, ends = space, len(starts), torch.cat([starts, goals])
        attempts, best = _graphs(space, ends, separation, fineness, paired), None
        for attempt in attempts:
            parts = csgraph.connected_components(attempt[2], directed=False)[1][attempt[1]]
            if best is None or (cut_off := _cut_off(parts, paired)) < _cut_off(best[1], paired):
                best, cut_off = (attempt, parts), _cut_off(parts, paired)
            if not cut_off:
                break
        assert best is not None
        self.nodes, self._ends, self.graph, self.spacing = best[0]
        self.start_parts, self.goal_parts = best[1].reshape(2, -1)
        most = min(MOST_HUBS, _MOST_DISTANCES // len(self.nodes)) if self.spacing else 0
        self._hubs = self.count if self.count <= most else HUBS
        self.goal_hubs, self.hub_of_goal = self.hubs(self.count)
        lengths, self._toward = csgraph.dijkstra(
            self.graph, indices=self._ends[self.count + self.goal_hubs], return_predecessors=True
        )
        self.lengths = lengths[:, self._ends[: self.count]].T if self.count <= most else None

    def hubs(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """Some of the `count` nodes from `first`, far apart along the graph, and each one's hub."""
        from scipy.sparse import csgraph

        own = self._ends[first : first + self.count]
        if self.count <= self._hubs:
            return np.arange(self.count), np.arange(self.count)
        hubs, gaps, nearest = list[int](), np.full(self.count, np.inf), np.zeros(self.count, int)
        while len(hubs) < HUBS and gaps.max() > 0:
            hubs.append(int(gaps.argmax()))
            lengths = csgraph.dijkstra(self.graph, indices=own[hubs[-1]], limit=gaps.max())[own]
            nearest, gaps = (
                np.where(lengths < gaps, len(hubs) - 1, nearest),
                np.minimum(gaps, lengths),
            )
        return np.array(hubs), nearest

    def walks(self, starts: np.ndarray, goals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes `(P, L)` between those rows, the last repeated, and whether each has a way."""
        hubs = self.hub_of_goal[goals]
        parts = self.goal_parts[goals]
        is_joined = (self.start_parts[starts] == parts) & (
            self.goal_parts[self.goal_hubs[hubs]] == parts
        )
        out, back = (self._walk(self._ends[each], hubs) for each in (starts, self.count + goals))
        nodes = np.concatenate([out, back[:, ::-1]], 1)
        nodes[~is_joined] = nodes[~is_joined, -1:]
        nodes[:, 0] = self._ends[starts]
        return _without_repeats(nodes), is_joined

    def routes(self, starts: np.ndarray, goals: np.ndarray) -> tuple[Tensor, Tensor]:
        """Like `walks`, but the corners `(P, L, d)` that are left when those are pulled taut."""
        nodes, is_joined = self.walks(starts, goals)
        corners = self.nodes[torch.from_numpy(nodes).to(self.nodes.device)]
        # On a map a route keeps some room, so that a smooth path along it is clear too.
        corners = _shortcut(self.space, corners, 0.1 * (self.spacing or 0))
        for _ in range(0 if self.spacing else 2):
            corners = _shortcut(self.space, _subdivided(corners).flip(1))
        return corners, torch.from_numpy(is_joined).to(corners.device)

    def backoff(self, paths: Tensor) -> float:
        """From the walls: one that suits the lattice, and the narrowest passage on these paths."""
        inner = paths[(paths != paths[:, :1]).any(-1) & (paths != paths[:, -1:]).any(-1)]
        most = MAP_BACKOFF * (self.spacing or 0.0)
        least = float(self.space.room(inner).min()) / 2 if len(inner) else most
        return min(most, max(least, most / 6))

    def _walk(self, nodes: np.ndarray, hubs: np.ndarray) -> np.ndarray:
        steps = [nodes]
        while ((following := self._toward[hubs, steps[-1]]) >= 0).any():
            steps.append(np.where(following >= 0, following, steps[-1]))
        return np.stack(steps, 1)


def _graphs(
    space: FreeSpace, ends: Tensor, separation: float, fineness: int, paired: bool
) -> Iterator[tuple[Tensor, np.ndarray, Any, float | None]]:
    """Ever finer graphs: the nodes, the node of each end, the edges, and any lattice's spacing."""
    from scipy.spatial import KDTree

    for finer, margin in _LATTICES if space.is_map else ():
        lattice = Lattice(
            space, _box(space, ends, margin, separation), separation, fineness + finer
        )
        # An end that lies on the lattice takes the place of that node.
        own, places = np.unique(ends.numpy(force=True), axis=0, return_inverse=True)
        points = lattice.points.numpy(force=True)
        points = np.r_[own, points[KDTree(own).query(points)[0] > 1e-3 * lattice.spacing]]
        first, second = KDTree(points).query_pairs(1.5 * lattice.spacing, output_type="ndarray").T
        if lattice.spacing < 2**0.5 * separation:  # A diagonal move would graze those who wait.
            sides = np.abs(points[first] - points[second]) / lattice.spacing
            is_kept = (np.abs(sides - 1) < 1e-3).sum(1) < 2
            first, second = first[is_kept], second[is_kept]
        nodes = torch.from_numpy(points).to(ends)
        yield nodes, places.ravel(), _graph(space, nodes, first, second), lattice.spacing
    for count, margin in _ATTEMPTS if paired else _ATTEMPTS[:2]:
        nodes = torch.cat([ends, _free_points(space, ends, count, margin)])
        graph = _graph(space, nodes, *_neighbours(nodes.numpy(force=True), len(ends)))
        yield nodes, np.arange(len(ends)), graph, None


def _cut_off(parts: np.ndarray, paired: bool) -> int:
    """How many starts can have no goal, given the part of the graph that each end is in."""
    starts, goals = parts.reshape(2, -1)
    if paired:
        return int((starts != goals).sum())
    return int(np.bincount(parts, np.repeat([1, -1], len(starts))).clip(0).sum())


def _free_points(space: FreeSpace, ends: Tensor, count: int, margin: float) -> Tensor:
    """An even spread, and more just outside the walls, where the doors and the corners are."""
    (low, high), dimension = _box(space, ends, margin), ends.shape[1]
    sobol = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=0)
    points = low + (high - low) * sobol.draw(count, dtype=torch.float64).to(ends)
    spacing = float(((high - low).prod() / count) ** (1 / dimension))
    distances, _ = space.nearest(points)
    near = points[distances.abs() < 1.5 * spacing]
    for _ in range(3 if len(near) else 0):
        distances, normals = space.nearest(near)
        near = near + (min(space.backoff, spacing / 8) - distances)[:, None] * normals
    points = torch.cat([points, near])
    # Points heap up on sharp corners, where they would have only each other for neighbours.
    points = thinned(points, spacing / 8)
    return points[space.is_free(points)]


def _box(
    space: FreeSpace, ends: Tensor, margin: float, separation: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Round the particles, but not far beyond every wall's extent, nor outside a fence."""
    least, most = ends.amin(0), ends.amax(0)
    rim, far = max(space.size / 16, 4 * separation), margin * space.size
    far = max(far, rim, _BACKING * separation * (len(least) == 2))
    low, high = least - far, most + far
    for wall in space.walls:
        axes = space.axes(wall)
        extent = torch.stack([low, high])[:, axes] if wall.extent is None else wall.extent.to(ends)
        least[axes], most[axes] = least[axes].minimum(extent[0]), most[axes].maximum(extent[1])
    low, high = low.maximum(least - rim), high.minimum(most + rim)
    for fence in space.fences:
        if fence.extent is not None:
            axes, extent = space.axes(fence), fence.extent.to(ends)
            low[axes], high[axes] = low[axes].maximum(extent[0]), high[axes].minimum(extent[1])
    return low, high


def _neighbours(points: np.ndarray, ends: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of every node with its nearest, of which none is a start or a goal."""
    from scipy.spatial import KDTree

    count = len(points)
    if (neighbours := min(6 * points.shape[1] + 4, count - ends)) < 2:
        return np.zeros(0, int), np.zeros(0, int)
    second = KDTree(points[ends:]).query(points, neighbours)[1].ravel() + ends
    first = np.arange(count).repeat(neighbours)
    keys = np.minimum(first, second) * count + np.maximum(first, second)
    return np.divmod(np.unique(keys[first != second]), count)


def _graph(space: FreeSpace, nodes: Tensor, first: np.ndarray, second: np.ndarray) -> Any:
    """The sparse matrix of the lengths of those chords that are clear."""
    from scipy import sparse

    points, distances = nodes.numpy(force=True), space.distance(nodes).numpy(force=True)
    lengths = np.linalg.norm(points[first] - points[second], axis=1) + 1e-12 * space.size
    is_clear = np.minimum(distances[first], distances[second]) > lengths
    chords = (nodes[torch.from_numpy(each[~is_clear]).to(nodes.device)] for each in (first, second))
    is_clear[~is_clear] = (space.blocked_at(*chords) < 0).numpy(force=True)
    edges = lengths[is_clear], (first[is_clear], second[is_clear])
    graph = sparse.csr_matrix(edges, (len(nodes), len(nodes)))
    return graph + graph.T


def _without_repeats(nodes: np.ndarray) -> np.ndarray:
    places = np.pad(np.diff(nodes, axis=1) != 0, ((0, 0), (1, 0))).cumsum(1)
    packed = nodes[:, -1:].repeat(max(places.max() + 1, 2), 1)
    np.put_along_axis(packed, places, nodes, 1)
    return packed


def _shortcut(space: FreeSpace, paths: Tensor, room: float = 0.0) -> Tensor:
    """From each corner, go straight to a far point of the path that is in sight, with `room`."""
    rows, last = torch.arange(len(paths), device=paths.device), paths.shape[1] - 1
    at, corners = torch.zeros_like(rows), [paths[:, 0]]
    while len(corners) == 1 or bool((at < last).any()):
        seen, hidden = (at + 1).clamp_max(last), torch.full_like(at, last + 1)
        tried = hidden - 1
        while len(open_rows := (hidden - seen > 1).nonzero()[:, 0]):
            index = tried[open_rows]
            chords = corners[-1][open_rows], paths[open_rows, index]
            is_seen = space.blocked_at(*chords, paths.new_full(index.shape, -room)) < 0
            seen[open_rows[is_seen]], hidden[open_rows[~is_seen]] = index[is_seen], index[~is_seen]
            tried = (seen + hidden) // 2
        at = seen
        corners.append(paths[rows, at])
    return torch.stack(corners, 1)


def _subdivided(corners: Tensor, parts: int = 8) -> Tensor:
    fractions = (torch.arange(parts).to(corners) / parts)[:, None]
    inner = corners[:, :-1, None].lerp(corners[:, 1:, None], fractions)
    return torch.cat([inner.flatten(1, 2), corners[:, -1:]], 1)
