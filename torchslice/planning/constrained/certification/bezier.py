"""A motion as piecewise Bézier curves, on which a constraint can be bounded at all times.

The states and inputs are sampled at Chebyshev nodes, on pieces that are halved until the last terms
of their Chebyshev series vanish, and the series are converted to the Bernstein basis. A Bézier
curve lies in the convex hull of its control points, and de Casteljau's algorithm halves it exactly.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchslice._core.times import as_times
from torchslice.control.boundary import times_of
from torchslice.control.motion import Motion
from torchslice.control.sampling import (
    NUDGE,
    SHORTEST_PIECE,
    even_times,
    sample,
    smooth_edges,
    step_times,
)

_NODES = 12  # on a piece; more would mean fewer pieces, but looser hulls
# The pieces to begin with, which fewer would only halve, and the most, which bounds the time.
_FEWEST_PIECES, _MOST_PIECES = 8, 8192
# The samples that are taken at once, which bounds the memory.
_VALUES_AT_ONCE = 1 << 22
# As fractions of a column's range: the error to aim for, and the most that may be a solver's noise.
_PRECISION = 1e-10
_NOISE = 1e-6
# A column that stands still, as in hovering, has no range. Its noise is this fraction of the
# largest column, whose terms cancel in it.
_CANCELLATION = 1e-9


@dataclass(frozen=True)
class BezierCurves:
    """The rows [x, u, t] of every particle, the batch flattened, at every time.

    Attributes:
        edges: The times `(P + 1,)` between the pieces.
        points: The control points `(P, R, degree + 1, n + m)`.
        error: How far each column `(n + m + 1,)` may be from the motion, by rounding.
        ranges: Each column's range of values.
        magnitudes: Each column's largest size, roughly.
        stops: The states `(J + 1, R, n)` at the start and at each boundary condition.
    """

    edges: Tensor
    points: Tensor
    error: Tensor
    ranges: Tensor
    magnitudes: Tensor
    stops: Tensor

    @classmethod
    def of(cls, motion: Motion) -> BezierCurves:
        """A discrete plant is taken to go straight from each of its states to the next."""
        steps, horizon = step_times(motion), motion.system.horizon
        rough = sample(motion, even_times(motion, _FEWEST_PIECES) if steps is None else steps)
        low, high = rough.amin((0, 1)), rough.amax((0, 1))
        ranges = torch.maximum(high - low, 1e-4 * (high - low).max()).clamp_min(1e-300)
        sizes = torch.maximum(low.abs(), high.abs())
        # How far apart the members of a batch are must not blunt the verdict on any of them.
        members = rough.unflatten(1, (-1, motion.starts.shape[-2]))
        spreads = (members.amax((0, 2)) - members.amin((0, 2))).amax(0)
        spreads = torch.maximum(spreads, 1e-4 * spreads.max()).clamp_min(1e-300)
        error = _PRECISION * spreads + 2e-14 * sizes
        if steps is None:
            edges, points, error = _fit(
                motion, _NOISE * ranges + _CANCELLATION * sizes.max(), error
            )
        else:
            states = motion.starts.shape[-1]
            edges, points = steps, torch.stack([rough[:-1], rough[1:]], 2)
            points[:, :, 1, states:] = points[:, :, 0, states:]
        ranges, sizes = (torch.cat([each, each.new_tensor([horizon])]) for each in (ranges, sizes))
        times = as_times([motion.system.plan_start, *times_of(motion.boundary_conditions)])
        error, stops = torch.nn.functional.pad(error, (0, 1)), motion.states(times).flatten(1, -2)
        return cls(edges.to(points), points, error, ranges, sizes, stops)

    def during(self, start: float, end: float) -> BezierCurves | None:
        """The curves between two times alone, or None if they do not run for a while then."""
        edges = self.edges.tolist()
        start, end = max(start, edges[0]), min(end, edges[-1])
        if start >= end:
            return None
        first, last = bisect_right(edges, start) - 1, bisect_left(edges, end)
        points, edges = self.points[first:last].clone(), edges[first : last + 1]
        points[-1] = _head(points[-1], (end - edges[-2]) / (edges[-1] - edges[-2]))
        edges[-1] = end
        points[0] = _head(points[0].flip(1), (edges[1] - start) / (edges[1] - edges[0])).flip(1)
        return replace(self, edges=self.edges.new_tensor([start, *edges[1:]]), points=points)

    def select(self, columns: list[int], pieces: slice) -> Tensor:
        """The control points of some columns, of which the last may be the time."""
        points = self.points[pieces]
        if points.shape[-1] in columns:
            fractions = torch.linspace(0, 1, points.shape[2]).to(points)
            times = self.edges[:-1][pieces, None].lerp(self.edges[1:][pieces, None], fractions)
            points = torch.cat([points, times[:, None, :, None].expand_as(points[..., :1])], -1)
        return points[..., columns]


def halves(points: Tensor) -> Tensor:
    """The control points `(2, M, degree + 1, c)` of the first and second halves of M pieces."""
    matrices = _halving(points.shape[-2] - 1).to(points)
    return torch.einsum("hab,mbc->hmac", matrices, points).contiguous()


def _head(points: Tensor, fraction: float) -> Tensor:
    """The control points `(R, degree + 1, c)` of the first `fraction` of a piece."""
    firsts = []
    while points.shape[1]:
        firsts.append(points[:, 0])
        points = points[:, :-1].lerp(points[:, 1:], fraction)
    return torch.stack(firsts, 1)


def along(points: Tensor, steps: int) -> Tensor:
    """The values `(M, steps + 1, c)` of M pieces at even times."""
    bernstein = torch.from_numpy(_bernstein(np.linspace(0, 1, steps + 1), points.shape[-2] - 1))
    return torch.einsum("ab,mbc->cma", bernstein.to(points), points).movedim(0, -1)


def _bernstein(fractions: np.ndarray, degree: int) -> np.ndarray:
    powers, fractions = np.arange(degree + 1), fractions[:, None]
    return (
        fractions**powers * (1 - fractions) ** powers[::-1] * [math.comb(degree, k) for k in powers]
    )


def _fit(motion: Motion, noise: Tensor, aim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Chebyshev series on pieces that are halved until their last terms vanish, or are `noise`."""
    horizon, edges = motion.system.horizon, smooth_edges(motion, _FEWEST_PIECES).tolist()
    waiting = [(start, end, math.inf) for start, end in pairwise(edges)]
    at_once = max(1, _VALUES_AT_ONCE // (_NODES * motion.starts[..., 0].numel() * len(noise)))
    done: dict[float, Tensor] = {}
    error = aim
    while waiting:
        if len(waiting) + len(done) > _MOST_PIECES:
            raise ValueError(
                f"The motion needs over {_MOST_PIECES} smooth pieces, too many to check its "
                "constraints. Shorten the horizon, or list the input's jumps in breakpoints."
            )
        batch, waiting = waiting[:at_once], waiting[at_once:]
        series = _series(motion, [piece[:2] for piece in batch])
        tails = series.abs().amax(2).flip(1).cumsum(1).flip(1)
        excesses = (tails / aim).amax(-1).tolist()
        for (start, end, before), terms, tail, excess in zip(
            batch, series, tails[:, -2], excesses, strict=True
        ):
            is_noise = excess[-2] > before / 8 and bool((tail <= noise).all())
            if excess[-2] <= 1 or is_noise:
                done[start] = terms[: max(2, sum(each > 1 for each in excess))].clone()
                error = torch.maximum(error, tail)
            elif end - start < SHORTEST_PIECE * horizon:  # a jump that was not listed
                done[start] = terms[:1].clone()
            else:
                middle = (start + end) / 2
                waiting += [(start, middle, excess[-2]), (middle, end, excess[-2])]
        waiting.sort()
    starts = sorted(done)
    bezier = _chebyshev_to_bezier(max(map(len, done.values())) - 1).to(noise)
    points = [torch.einsum("ab,brc->rac", bezier[:, : len(done[t])], done[t]) for t in starts]
    return noise.new_tensor([*starts, horizon]), torch.stack(points), error


def _series(motion: Motion, spans: list[tuple[float, float]]) -> Tensor:
    """The terms `(spans, nodes, R, n + m)`."""
    nodes = np.polynomial.chebyshev.chebpts2(_NODES)
    starts, ends = np.array(spans).T[..., None]
    nudge = NUDGE * motion.system.horizon
    times = (starts + (ends - starts) * (nodes + 1) / 2).clip(starts + nudge, ends - nudge)
    values = sample(motion, torch.from_numpy(times.ravel())).unflatten(0, times.shape)
    if not values.sum().isfinite():
        raise ValueError("The plan has NaN or infinity on its way, so it cannot be constrained.")
    inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _NODES - 1))
    return (torch.from_numpy(inverse).to(values) @ values.flatten(2)).reshape(values.shape)


@cache
def _chebyshev_to_bezier(degree: int) -> Tensor:
    nodes = np.polynomial.chebyshev.chebpts2(degree + 1)
    bernstein = _bernstein((nodes + 1) / 2, degree)
    chebyshev = np.polynomial.chebyshev.chebvander(nodes, degree)
    return torch.from_numpy(np.linalg.solve(bernstein, chebyshev))


@cache
def _halving(degree: int) -> Tensor:
    orders = range(degree + 1)
    first = np.array([[math.comb(row, column) / 2**row for column in orders] for row in orders])
    return torch.from_numpy(np.stack([first, first[::-1, ::-1]]))
