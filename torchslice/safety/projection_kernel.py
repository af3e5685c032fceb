"""`projection.project` for one particle, as helpers of a kernel.

Its half-spaces and balls are rows of a table. Each row holds whether it is a ball, its true bound
or radius, the one that the projection works with, its normal or its mask, and a ball's centre.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchslice.safety.convex import TINY
from torchslice.safety.projection import BITE, DEPENDENT, PIVOTS, RETREATS, TOLERANCE
from torchslice.transport.cpu.jit import Array, helper

IS_BALL, BOUND, WORKING, VECTOR = range(4)
# Only small helpers are inlined by force, since each copy adds to the time of compiling.
inlined = helper(forceinline=True)


@inlined
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for axis in range(len(first)):
        total += first[axis] * second[axis]
    return total


@inlined
def norm(vector: Array) -> float:
    return math.sqrt(dot(vector, vector))


@inlined
def slopes(speed: float, step: float, shed: float) -> tuple[float, float]:
    """As `Braking.slopes`."""
    if speed < shed:
        return step, step
    steps = np.floor(speed / shed)
    return step * (steps + 1) * (1 - steps * (shed / 2) / speed), step * (steps + 1)


@inlined
def excess(table: Array, k: int, point: Array, factor: float, bound: int) -> float:
    """How far factor · point lies outside row k, whose bound is read from the column `bound`."""
    total, d = 0.0, len(point)
    if not table[k, IS_BALL]:
        for axis in range(d):
            total += table[k, VECTOR + axis] * point[axis]
        return factor * total - table[k, bound]
    for axis in range(d):
        total += table[k, VECTOR + axis] * (factor * point[axis] - table[k, VECTOR + d + axis]) ** 2
    return math.sqrt(total) - table[k, bound]


@inlined
def outward(table: Array, k: int, point: Array, factor: float, normal: Array) -> None:
    """Write the gradient of `excess` into `normal`."""
    d = len(point)
    for axis in range(d):
        normal[axis] = table[k, VECTOR + axis]
    if table[k, IS_BALL]:
        for axis in range(d):
            normal[axis] *= factor * point[axis] - table[k, VECTOR + d + axis]
        length = max(norm(normal), TINY)
        for axis in range(d):
            normal[axis] /= length


@inlined
def _worst(
    table: Array, start: int, end: int, w: Array, factor: float, tolerance: float, normal: Array
) -> float:
    """How deep the tangent of the most violated row cuts, or 0. It writes the `normal`."""
    worst, found = 0.0, 0
    for k in range(start, end):
        over = excess(table, k, w, factor, WORKING)
        if over > worst:
            worst = over
            found = k
    if worst <= tolerance:
        return 0.0
    outward(table, found, w, factor, normal)
    return worst + BITE * table[found, IS_BALL] * table[found, WORKING]


@helper
def _most_violated(problem: Any, w: Array, normal: Array) -> float:
    """The violation of the worst tangent, or 0 if there is none. It writes the `normal`."""
    table, (limits, start, end), step, shed, scale = problem
    speed = max(norm(w), TINY)
    if not norm(w) < math.inf:
        return math.inf
    tolerance = TOLERANCE * (scale + speed)
    depth = _worst(table, np.int64(0), limits, w, 1.0, tolerance, normal)
    if depth != 0:
        return depth
    across, along = slopes(speed, step, shed)
    depth = _worst(table, start, end, w, across, tolerance * along, normal)
    if depth == 0:
        return 0.0
    forward = (along - across) * dot(normal, w) / speed / speed
    for axis in range(len(w)):
        normal[axis] = across * normal[axis] + forward * w[axis]
    slope = max(norm(normal), TINY)
    for axis in range(len(w)):
        normal[axis] /= slope
    return depth / slope


@helper
def _split(
    normal: Array, active: Array, used: int, gram: Array, shares: Array, direction: Array
) -> None:
    """Write normal = Σ sharesᵢ activeᵢ + direction, with `direction` orthogonal to the active."""
    for i in range(used):
        shares[i] = dot(active[i], normal)
        for j in range(used):
            gram[i, j] = dot(active[i], active[j])
    # Gauss–Jordan elimination, which needs no pivoting on a positive definite matrix.
    for i in range(used):
        for j in range(used):
            if j != i:
                factor = gram[j, i] / gram[i, i]
                shares[j] -= factor * shares[i]
                for k in range(used):
                    gram[j, k] -= factor * gram[i, k]
    for i in range(used):
        shares[i] /= gram[i, i]
    for axis in range(len(normal)):
        direction[axis] = normal[axis]
        for i in range(used):
            direction[axis] -= shares[i] * active[i, axis]


@helper
def _pivot(problem: Any, w: Array, work: Array) -> bool:
    """Move `w` by the active-set method, and say whether it became feasible."""
    normal, shares, direction, multipliers = work[0], work[1], work[2], work[3]
    active, gram = work[5 : 5 + len(w)], work[5 + len(w) :]
    used, violation, multiplier, is_entering = np.int64(0), 0.0, 0.0, False
    for _ in range(PIVOTS):
        if not is_entering:
            violation, multiplier = _most_violated(problem, w, normal), 0.0
            if violation == 0:
                return True
        _split(normal, active, used, gram, shares, direction)
        square = dot(direction, direction)
        is_independent = square > DEPENDENT and used < len(w)
        full, partial, leaving = violation / square if is_independent else math.inf, math.inf, 0
        for i in range(used):
            if shares[i] > 0 and multipliers[i] / shares[i] < partial:
                partial, leaving = multipliers[i] / shares[i], i
        length = min(full, partial)
        if not length < math.inf:
            return False
        if is_independent:
            violation -= length * square
            for axis in range(len(w)):
                w[axis] -= length * direction[axis]
        for i in range(used):
            multipliers[i] -= length * shares[i]
        multiplier += length
        is_entering = partial < full
        if is_entering:
            used -= 1
            multipliers[leaving] = multipliers[used]
            for axis in range(len(w)):
                active[leaving, axis] = active[used, axis]
        else:
            multipliers[used] = multiplier
            for axis in range(len(w)):
                active[used, axis] = normal[axis]
            used += 1
    return False


@helper
def project(
    table: Array, parts: Any, step: float, shed: float, w: Array, backup: Array, work: Array
) -> None:
    """Project `w` in place. `parts` is where the limits end, and where the room starts and ends."""
    problem = table, parts, step, shed, norm(backup) + 1e-3 * min(norm(w), shed)
    if _pivot(problem, w, work):
        return
    normal, way = work[0], work[4]
    for axis in range(len(w)):
        way[axis] = w[axis] - backup[axis]
    for attempt in range(len(RETREATS) + 1):
        if _most_violated(problem, w, normal) == 0:
            return
        for axis in range(len(w)):
            w[axis] = backup[axis]
            if attempt < len(RETREATS):
                w[axis] += RETREATS[attempt] * way[axis]
