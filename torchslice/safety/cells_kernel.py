"""`cells.plain_faces`, compiled, with a spatial hash to find the near pairs in linear time.

Space is cut into cubes so wide that a near pair lies in one cube or in two that touch. This is the
search of `constraints.neighbours`, fused with the work on each pair. That one alone would take as
long as this whole kernel.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.safety.cells import FACES, PRESSURE
from torchslice.safety.convex import TINY
from torchslice.safety.projection_kernel import dot, inlined
from torchslice.transport.cpu.arrays import as_array
from torchslice.transport.cpu.jit import Array, helper, kernel

# A cube's key packs its place on up to three axes, with this many bits for each.
_BITS = 20


def faces(
    paths: Tensor,
    braked: Tensor,
    eagerness: Tensor,
    moves: Tensor,
    reach: Tensor,
    swarm: int,
    distance: float,
    mask: Tensor,
) -> tuple[Tensor, ...]:
    points, radii, axes = as_array(paths), as_array(reach).copy(), as_array(mask)
    middles = (points[:, 0] + points[:, 1]) / 2
    halves = points[:, 1] - middles
    extents = np.sqrt(np.einsum("pd,pd->p", halves, halves)) + radii
    keys, offsets = _cubes(middles.T[np.flatnonzero(axes)[:3]], distance + 2 * extents.max())
    count, dimension = middles.shape
    normals, bounds = np.zeros((count, FACES, dimension)), np.full((count, FACES), np.inf)
    particles = (
        points,
        as_array(braked),
        as_array(eagerness),
        as_array(moves),
        middles,
        extents,
        keys,
    )
    cells = normals, bounds, radii, np.zeros(count), np.zeros(count, np.int64)
    crowd = as_array(reach - moves), np.zeros((count, dimension))
    heads, links = np.empty(2 << swarm.bit_length(), np.int64), np.empty(count, np.int64)
    _faces(
        particles, swarm, offsets, distance, axes, cells, crowd, heads, links, np.empty(dimension)
    )
    return tuple(map(torch.from_numpy, cells[:4] + crowd))


def _cubes(places: Array, side: float) -> tuple[Array, Array]:
    """The key of the cube of each of `places` `(axes, P)`, and its offsets to those that touch it.

    Only the offsets that are not negative are given, so that each pair is met once.
    """
    places = places - places.min(-1, keepdims=True)
    side = max(side, places.max() / (2**_BITS - 4))
    strides, offsets = _strides_and_offsets(len(places))
    return (((places / side).astype(np.int64) + 1) * strides[:, None]).sum(0), offsets


@cache
def _strides_and_offsets(axes: int) -> tuple[Array, Array]:
    strides = 1 << (_BITS * np.arange(axes))
    offsets = np.array(list(product((-1, 0, 1), repeat=axes))) @ strides
    return strides, offsets[offsets >= 0]


@inlined
def _fraction(numerator: float, denominator: float) -> float:
    return min(max(numerator / max(denominator, TINY), 0.0), 1.0)


@inlined
def _normal(first: Array, second: Array, distance: float, mask: Array, normal: Array) -> None:
    """As `cells._normals`. It writes the `normal`."""
    aa = bb = ab = ar = br = rr = 0.0
    for axis in range(len(normal)):
        a, b = first[1, axis] - first[0, axis], second[1, axis] - second[0, axis]
        r = second[0, axis] - first[0, axis]
        aa, bb, rr = aa + a * a, bb + b * b, rr + r * r
        ab, ar, br = ab + a * b, ar + a * r, br + b * r
    s = _fraction(ar * bb - br * ab, aa * bb - ab * ab)
    t = _fraction(s * ab - br, bb)
    s = _fraction(t * ab + ar, aa)
    t = _fraction(s * ab - br, bb)
    square = 0.0
    for axis in range(len(normal)):
        a, b = first[1, axis] - first[0, axis], second[1, axis] - second[0, axis]
        normal[axis] = second[0, axis] - first[0, axis] + t * b - s * a
        square += normal[axis] ** 2
    if square < (distance / 2) ** 2:
        square = 0.0
        for axis in range(len(normal)):
            normal[axis] = second[0, axis] - first[0, axis] if rr > 0 else mask[axis]
            square += normal[axis] ** 2
    for axis in range(len(normal)):
        normal[axis] /= math.sqrt(square)


@inlined
def _along(point: Array, origin: Array, normal: Array) -> float:
    total = 0.0
    for axis in range(len(normal)):
        total += (point[axis] - origin[axis]) * normal[axis]
    return total


@inlined
def _shares(first: Array, second: Array, normal: Array, distance: float) -> Any:
    """As `cells._shares`, for both particles: the gap, and each one's share, leeway and f."""
    origin = first[0]
    rest, their_rest = _along(first[1], origin, normal), _along(second[1], origin, normal)
    front, their_front = max(0.0, rest), min(_along(second[0], origin, normal), their_rest)
    gap = their_front - front - distance
    ahead = _along(first[2], origin, normal) - front
    their_ahead = their_front - _along(second[2], origin, normal)
    need, their_need = max(ahead, 0.0), max(their_ahead, 0.0)
    granted = min(need, max(gap / 2, gap - their_need))
    their_granted = min(their_need, max(gap / 2, gap - need))
    part, their_part = (gap + granted - their_granted) / 2, (gap - granted + their_granted) / 2
    refused = _fraction(need - granted, need) if need > 0 else 0.0
    their_refused = _fraction(their_need - their_granted, their_need) if their_need > 0 else 0.0
    return (
        gap,
        (part + front - rest, part - ahead, refused),
        (their_part + their_rest - their_front, their_part - their_ahead, their_refused),
    )


@helper
def _keep(cells: Any, row: int, normal: Array, sign: float, share: float, gap: float) -> None:
    """Add a face to a cell. If it is full, the furthest face gives way and bounds the ball."""
    normals, shares, radii, overlaps, filled = cells
    overlaps[row] = max(overlaps[row], -gap)
    if share >= radii[row]:
        return
    slot = filled[row]
    if slot < FACES:
        filled[row] += 1
    else:
        slot = 0
        for face in range(FACES):
            if shares[row, face] > shares[row, slot]:
                slot = face
        radii[row] = min(radii[row], max(share, shares[row, slot]))
        if share >= shares[row, slot]:
            return
    shares[row, slot] = share
    for axis in range(len(normal)):
        normals[row, slot, axis] = sign * normal[axis]


@inlined
def _press(pressure: Array, normal: Array, push: float) -> None:
    for axis in range(len(normal)):
        pressure[axis] += PRESSURE * push * normal[axis]


@inlined
def _bucket(key: int, buckets: int) -> int:
    """Multiplicative hashing, into a number of buckets that is a power of 2."""
    return ((key * 0x2545F4914F6CDD1D) >> 40) & (buckets - 1)


@kernel
def _faces(
    particles: Any,
    swarm: int,
    offsets: Array,
    distance: float,
    mask: Array,
    cells: Any,
    crowd: Any,
    heads: Array,
    links: Array,
    normal: Array,
) -> None:
    """Fill `cells` and `crowd`. A bucket is a list that starts in `heads` and follows `links`."""
    paths, braked, eagerness, moves, middles, extents, keys = particles
    leeways, pressures = crowd
    for start in range(0, len(keys), swarm):
        for bucket in range(len(heads)):
            heads[bucket] = -1
        for i in range(start, start + swarm):
            bucket = _bucket(keys[i], len(heads))
            links[i], heads[bucket] = heads[bucket], i
        for i in range(start, start + swarm):
            for offset in offsets:
                following = heads[_bucket(keys[i] + offset, len(heads))]
                while following >= 0:
                    j, following = following, links[following]
                    if keys[j] != keys[i] + offset or (offset == 0 and j <= i):
                        continue
                    square = 0.0
                    for axis in range(len(normal)):
                        square += (middles[i, axis] - middles[j, axis]) ** 2
                    if square <= (distance + extents[i] + extents[j]) ** 2:
                        low, high = min(i, j), max(i, j)
                        _normal(paths[low], paths[high], distance, mask, normal)
                        gap, own, theirs = _shares(paths[low], paths[high], normal, distance)
                        _keep(cells, low, normal, 1.0, own[0], gap)
                        _keep(cells, high, normal, -1.0, theirs[0], gap)
                        leeways[low] = min(leeways[low], own[1])
                        leeways[high] = min(leeways[high], theirs[1])
                        lead = eagerness[low] - eagerness[high]
                        if lead > 0:
                            push = own[2] * moves[low] * _fraction(lead, eagerness[low])
                            _press(pressures[high], normal, push)
                        else:
                            push = theirs[2] * moves[high] * _fraction(-lead, eagerness[high])
                            _press(pressures[low], normal, -push)
    # A share counts from the present point of rest, and a bound from the pivot.
    normals, bounds, radii, _, filled = cells
    for i in range(len(keys)):
        radii[i] = max(radii[i], 0.0)
        for face in range(filled[i]):
            bounds[i, face] += dot(normals[i, face], braked[i])
