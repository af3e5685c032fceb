"""Buffered Voronoi cells of braking paths, which keep every two particles apart.

Each particle's braking path is a segment. Let n point along the shortest line between two of them,
and let the gap be their distance less the separation. The two share the gap, and each may move its
point of rest along n by its share. The shares are max-min fair: both get what they wish for if that
fits, so a follower has the whole gap to a leader that flies away. Neither counts on the other
moving on, which is why one may stop dead.

A cell has a fixed number of faces, the nearest, so that its shape is known without asking a device.
A ball about the present point of rest, too small to touch any other face, stands for all the rest.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.constraints.neighbours import near_pairs
from torchslice.safety.backends import run
from torchslice.safety.braking import Course
from torchslice.safety.convex import TINY, Convex, unit

# More faces throttle a dense, fast crowd later, and cost time in every pivot.
FACES = 16
# The pairs that the plain version works on together, which bounds its memory.
_PAIRS_AT_ONCE = 1 << 18
# Up to so many particles, measuring every pair is faster than a search.
_FEW = 40


class Cells(NamedTuple):
    """Each particle's cell, as sets of stopping offsets."""

    faces: Convex
    ball: Convex
    overlaps: Tensor  # `(P,)`: how far its braking path is within the separation of another's, or 0


def cells(course: Course, swarm: int, weights: Tensor, distance: float, is_compiled: bool) -> Cells:
    """The cells for one separation.

    Each `swarm` rows in turn are one swarm. Particles keep `distance` apart once their axes are
    multiplied by `weights` `(d,)`, which are at most 1. The faces are found in those coordinates.
    """
    pivot, braked, wished = course.pivot, course.braked, course.wished
    mask = weights.sign()
    # Twice the wish leaves room to swerve, and the share of the separation leaves room to escape.
    reach = 2 * ((wished - braked) * mask).norm(dim=-1) + distance / 4
    paths = torch.stack([course.position, pivot + braked, pivot + wished], 1) * weights
    arguments = paths, braked * weights, reach, swarm, distance, mask
    normals, bounds, radii, overlaps = run(plain_faces, is_compiled, *arguments)
    normals = normals * weights
    lengths = normals.norm(dim=-1).clamp_min(TINY)
    normals, bounds = normals / lengths[..., None], bounds / lengths
    ball = Convex(normals[:, :0], bounds[:, :0], mask[None], braked[:, None], radii[:, None])
    return Cells(Convex.half_spaces(normals, bounds), ball, overlaps)


def plain_faces(
    paths: Tensor, braked: Tensor, reach: Tensor, swarm: int, distance: float, mask: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each cell's normals, their bounds on the stopping offset, its ball's radius and its overlap.

    `paths` `(P, 3, d)` holds the position, the point of rest and the wished point of rest.
    """
    # All that a particle may do lies within its extent of the middle of its braking path.
    middles = (paths[:, 0] + paths[:, 1]) / 2
    extents = (paths[:, 1] - paths[:, 0]).norm(dim=-1) / 2 + reach
    ranges = distance + 2 * extents.view(-1, swarm).amax(1)
    parts = []
    for i, j in _candidates(middles.unflatten(0, (-1, swarm)), ranges):
        own, others = paths[i], paths[j]
        # Both particles of a pair must find the same plane, so the lower row always comes first.
        is_first = (i < j)[..., None]
        first = torch.where(is_first[..., None], own, others)
        second = torch.where(is_first[..., None], others, own)
        normals = _normals(first, second, distance, mask)
        normals = torch.where(is_first, normals, -normals)
        shares, gaps = _shares(own - own[..., :1, :], others - own[..., :1, :], normals, distance)
        is_near = (middles[i] - middles[j]).norm(dim=-1) <= distance + extents[i] + extents[j]
        is_near &= i != j
        overlaps = torch.where(is_near, -gaps, 0).amax(-1)
        shares = torch.where(is_near & (shares < reach[i]), shares, torch.inf)
        shares = torch.nn.functional.pad(shares, (0, FACES + 1), value=torch.inf)
        shares, nearest = shares.topk(FACES + 1, largest=False)
        normals = normals.take_along_dim(nearest[:, :-1, None].clamp_max(j.shape[1] - 1), 1)
        parts.append((normals, shares[:, :-1], shares[:, -1], overlaps.relu()))
    normals, shares, left_out, overlaps = (torch.cat(each) for each in zip(*parts, strict=True))
    bounds = shares + (normals @ braked[..., None])[..., 0]
    return normals, bounds, left_out.minimum(reach).relu(), overlaps


def _candidates(points: Tensor, ranges: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of rows `(R, 1)` of the flattened `(S, N, d)`, and rows `(R, K)` that may be near.

    A row fills its spare places with itself. On a device every pair is a candidate, since the size
    of a search's result would have to be waited for.
    """
    swarms, count = points.shape[:2]
    rows = torch.arange(swarms * count, device=points.device)[:, None]
    if not points.is_cpu or count <= _FEW:
        for block in rows.split(max(1, _PAIRS_AT_ONCE // count)):
            yield block, block - block % count + rows[:count, 0]
        return
    pairs = torch.cat([torch.stack(each) for each in near_pairs(points, ranges)], 1)
    owners, order = pairs.flatten().sort()
    places = torch.arange(len(owners), device=rows.device) - torch.searchsorted(owners, owners)
    table = rows.repeat(1, int(places.max()) + 1 if len(places) else 1)
    table[owners, places] = pairs.flip(0).flatten()[order]
    block_size = max(1, _PAIRS_AT_ONCE // table.shape[1])
    yield from zip(rows.split(block_size), table.split(block_size), strict=True)


def _normals(first: Tensor, second: Tensor, distance: float, mask: Tensor) -> Tensor:
    """Unit vectors along the shortest line from the first segment to the second."""
    a, b = first[..., 1, :] - first[..., 0, :], second[..., 1, :] - second[..., 0, :]
    between = second[..., 0, :] - first[..., 0, :]
    aa, bb, ab, ar, br = (
        (left * right).sum(-1, keepdim=True)
        for left, right in [(a, a), (b, b), (a, b), (a, between), (b, between)]
    )
    # The nearest points lie at the shares s and t of the two segments. Each is clamped in turn.
    s = ((ar * bb - br * ab) / (aa * bb - ab * ab).clamp_min(TINY)).clamp(0, 1)
    t = ((s * ab - br) / bb.clamp_min(TINY)).clamp(0, 1)
    s = ((t * ab + ar) / aa.clamp_min(TINY)).clamp(0, 1)
    t = ((s * ab - br) / bb.clamp_min(TINY)).clamp(0, 1)
    line = between + t * b - s * a
    # Paths that all but cross are best parted by braking, and particles in one place by any axis.
    line = torch.where(line.norm(dim=-1, keepdim=True) < distance / 2, between, line)
    return unit(torch.where(line.norm(dim=-1, keepdim=True) > 0, line, mask))


def _shares(own: Tensor, others: Tensor, normals: Tensor, distance: float) -> tuple[Tensor, Tensor]:
    """How far along the normal a particle may move its point of rest, and the gap."""
    here, rest, wish = (own * normals[..., None, :]).sum(-1).unbind(-1)
    there, their_rest, their_wish = (others * normals[..., None, :]).sum(-1).unbind(-1)
    front, their_front = here.maximum(rest), there.minimum(their_rest)
    gap = their_front - front - distance
    need, their_need = (wish - front).relu(), (their_front - their_wish).relu()
    granted = need.minimum((gap / 2).maximum(gap - their_need))
    their_granted = their_need.minimum((gap / 2).maximum(gap - need))
    return (gap + granted - their_granted) / 2 + front - rest, gap
