"""Routes round the obstacles, from a probabilistic roadmap (PRM).

Free points from a Sobol sequence, and more just outside the walls, are joined to their nearest
neighbours by clear segments. Dijkstra's algorithm finds the shortest paths on that graph, and
shortcutting pulls them taut. It needs only a signed distance, in any dimension.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchslice.planning.constrained.routes.free_space import FreeSpace

# Each attempt has more nodes, in a box that reaches this many diagonals beyond the particles.
_ATTEMPTS = (3000, 0.3), (16_000, 1.0), (16_000, 8.0), (60_000, 0.2)
HUBS = 48  # each takes one run of Dijkstra's algorithm; more would give shorter routes


class Roadmap:
    """Joins `starts` and `goals`, `(R, d)` each. It searches from only a few goals, the hubs.

    A route goes from its start to its goal's hub, and on to the goal, before it is pulled taut.
    The graph is refined until it joins each start to its goal, or if they are not `paired` yet,
    until each of its parts has as many goals as starts.
    """

    def __init__(self, space: FreeSpace, starts: Tensor, goals: Tensor, *, paired: bool) -> None:
        from scipy.sparse import csgraph

        self.space, self.count, ends = space, len(starts), torch.cat([starts, goals])
        for nodes, margin in _ATTEMPTS if paired else _ATTEMPTS[:2]:
            self.nodes = torch.cat([ends, _free_points(space, ends, nodes, margin)])
            self._graph = _graph(space, self.nodes, len(ends))
            parts = csgraph.connected_components(self._graph, directed=False)[1]
            self.start_parts, self.goal_parts = parts[: len(ends)].reshape(2, -1)
            found = np.stack([self.start_parts, self.goal_parts])
            if np.array_equal(*(found if paired else np.sort(found))):
                break
        self.goal_hubs, self.hub_of_goal = self.hubs(self.count)
        searched = self.count + self.goal_hubs
        self._toward = csgraph.dijkstra(self._graph, indices=searched, return_predecessors=True)[1]

    def hubs(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """Some of the `count` nodes from `first`, far apart along the graph, and each one's hub."""
        from scipy.sparse import csgraph

        own = slice(first, first + self.count)
        if self.count <= HUBS:
            return np.arange(self.count), np.arange(self.count)
        hubs, gaps, nearest = list[int](), np.full(self.count, np.inf), np.zeros(self.count, int)
        while len(hubs) < HUBS and gaps.max() > 0:
            hubs.append(int(gaps.argmax()))
            lengths = csgraph.dijkstra(self._graph, indices=first + hubs[-1], limit=gaps.max())[own]
            nearest, gaps = (
                np.where(lengths < gaps, len(hubs) - 1, nearest),
                np.minimum(gaps, lengths),
            )
        return np.array(hubs), nearest

    def routes(self, starts: np.ndarray, goals: np.ndarray) -> tuple[Tensor, Tensor]:
        """Corners `(P, L, d)` between those rows, the last repeated, and whether each has a way."""
        hubs = self.hub_of_goal[goals]
        parts = self.goal_parts[goals]
        is_joined = (self.start_parts[starts] == parts) & (
            self.goal_parts[self.goal_hubs[hubs]] == parts
        )
        out, back = self._walk(starts, hubs), self._walk(self.count + goals, hubs)[:, ::-1]
        nodes = np.concatenate([out, back], 1)
        nodes[~is_joined] = nodes[~is_joined, -1:]
        nodes[:, 0] = starts
        corners = self.nodes[torch.from_numpy(_without_repeats(nodes)).to(self.nodes.device)]
        corners = _shortcut(self.space, corners)
        for _ in range(2):
            corners = _shortcut(self.space, _subdivided(corners).flip(1))
        return corners, torch.from_numpy(is_joined).to(corners.device)

    def _walk(self, nodes: np.ndarray, hubs: np.ndarray) -> np.ndarray:
        steps = [nodes]
        while ((following := self._toward[hubs, steps[-1]]) >= 0).any():
            steps.append(np.where(following >= 0, following, steps[-1]))
        return np.stack(steps, 1)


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
    cells = np.unique((points / (spacing / 8)).round().numpy(force=True), True, axis=0)[1]
    points = points[torch.from_numpy(cells).to(points.device)]
    return points[space.is_free(points)]


def _box(space: FreeSpace, ends: Tensor, margin: float) -> tuple[Tensor, Tensor]:
    """Round the particles, but not far beyond every wall's extent, nor outside a fence."""
    least, most = ends.amin(0), ends.amax(0)
    low, high = least - margin * space.size, most + margin * space.size
    for wall in space.walls:
        axes = space.axes(wall)
        extent = torch.stack([low, high])[:, axes] if wall.extent is None else wall.extent.to(ends)
        least[axes], most[axes] = least[axes].minimum(extent[0]), most[axes].maximum(extent[1])
    low, high = low.maximum(least - space.size / 16), high.minimum(most + space.size / 16)
    for fence in space.fences:
        if fence.extent is not None:
            axes, extent = space.axes(fence), fence.extent.to(ends)
            low[axes], high[axes] = low[axes].maximum(extent[0]), high[axes].minimum(extent[1])
    return low, high


def _graph(space: FreeSpace, nodes: Tensor, ends: int) -> object:
    """Clear chords from every node to its nearest, of which none is a start or a goal."""
    from scipy import sparse, spatial

    points, count = nodes.numpy(force=True), len(nodes)
    neighbours = min(6 * points.shape[1] + 4, count - ends)
    if neighbours < 2:
        return sparse.csr_matrix((count, count))
    second = spatial.KDTree(points[ends:]).query(points, neighbours)[1].ravel() + ends
    first = np.arange(count).repeat(neighbours)
    first, second = np.divmod(
        np.unique(np.minimum(first, second) * count + np.maximum(first, second)), count
    )
    chords = (nodes[torch.from_numpy(each).to(nodes.device)] for each in (first, second))
    is_clear = (space.blocked_at(*chords) < 0).numpy(force=True) & (first != second)
    first, second = first[is_clear], second[is_clear]
    lengths = np.linalg.norm(points[first] - points[second], axis=1) + 1e-12 * space.size
    graph = sparse.csr_matrix((lengths, (first, second)), (count, count))
    return graph + graph.T


def _without_repeats(nodes: np.ndarray) -> np.ndarray:
    places = np.pad(np.diff(nodes, axis=1) != 0, ((0, 0), (1, 0))).cumsum(1)
    packed = nodes[:, -1:].repeat(max(places.max() + 1, 2), 1)
    np.put_along_axis(packed, places, nodes, 1)
    return packed


def _shortcut(space: FreeSpace, paths: Tensor) -> Tensor:
    """From each corner, go straight to a far point of the path that is in sight."""
    rows, last = torch.arange(len(paths), device=paths.device), paths.shape[1] - 1
    at, corners = torch.zeros_like(rows), [paths[:, 0]]
    while len(corners) == 1 or bool((at < last).any()):
        seen, hidden = (at + 1).clamp_max(last), torch.full_like(at, last + 1)
        tried = hidden - 1
        while len(open_rows := (hidden - seen > 1).nonzero()[:, 0]):
            index = tried[open_rows]
            is_seen = space.blocked_at(corners[-1][open_rows], paths[open_rows, index]) < 0
            seen[open_rows[is_seen]], hidden[open_rows[~is_seen]] = index[is_seen], index[~is_seen]
            tried = (seen + hidden) // 2
        at = seen
        corners.append(paths[rows, at])
    return torch.stack(corners, 1)


def _subdivided(corners: Tensor, parts: int = 8) -> Tensor:
    fractions = (torch.arange(parts).to(corners) / parts)[:, None]
    inner = corners[:, :-1, None].lerp(corners[:, 1:, None], fractions)
    return torch.cat([inner.flatten(1, 2), corners[:, -1:]], 1)
