"""The least slack of a constraint over all particles and all times, by branch and bound.

On a Bézier piece with control points pᵢ and centre c, the slack g is at least

    min g(pᵢ)                        if g is concave, as for a limit;
    min g(c) + ∇g(c)·(pᵢ − c)        if g is convex, as outside a ball or between two particles;
    g(c) − L max |pᵢ − c|            if g has the Lipschitz constant L.

A piece is halved while its bound could still be the least, or could hide a violation. The result is
a proof that owes nothing to the optimizer. A function with no known L is scanned on a fine grid.

A particle may start, stop or rest on a wall, but must not touch one on its way: a slack of 0 is
also what the seam between two walls has.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.constraints.gauge import Gauge
from torchslice.constraints.neighbours import closest_pair, dot, near_chords
from torchslice.planning.constrained.certification.bezier import BezierCurves, along, halves
from torchslice.planning.constrained.waivers import Waivers

_AT_ONCE = 1 << 16  # pieces; more would take fewer calls, and more memory
# A margin is found to the first fraction of itself, or after so much work to the second.
_FINE, _COARSE, _FINE_WORK = 1e-4, 0.2, 300_000
# Past this much work, or this depth, what is not proved is reported as its bound.
_MOST_WORK, _DEEPEST = 10_000_000, 44
# With no bound on its slope, a slack is scanned in so many pieces, of so many steps each.
_SCANNED, _SCANS = 128, 32
# The pieces of the horizon on which near pairs are listed. More mean more lists, each shorter.
_PAIR_SLICES = 32
# Within this fraction of the scene from its own start or goal, a particle may touch a wall.
_AT_A_STOP = 1e-3


class Pieces(NamedTuple):
    points: Tensor  # (M, degree + 1, c)
    rows: Tensor  # (M, 2): the particle, and the other of a pair
    spans: Tensor  # (M, 2): the start and the duration

    def take(self, index: Tensor | slice) -> Pieces:
        return Pieces(*(each[index] for each in self))

    def halved(self) -> Pieces:
        start, half = self.spans[:, 0], self.spans[:, 1] / 2
        spans = torch.stack([torch.cat([start, start + half]), half.repeat(2)], -1)
        return Pieces(halves(self.points).flatten(0, 1), self.rows.repeat(2, 1), spans)


class Certificate:
    """Where a constraint comes nearest to being broken, in a batch of `count` particles each.

    A `hasty` search stops at the first violation, and then only `holds` may be read. With
    `waivers`, it certifies the relaxed constraint.

    Attributes:
        margins: For each member of the batch, a lower bound of the slack; 0 if within rounding.
        touches: Whether its only fault is that a path touches a wall.
        magnitude: About the largest size of what the constraint reads.
        least: For each row, the least slack that was met, at `times` and with `others`. It is
            negative for every row that breaks the constraint.
    """

    def __init__(
        self,
        gauge: Gauge,
        curves: BezierCurves,
        count: int,
        hasty: bool = False,
        waivers: Waivers | None = None,
    ) -> None:
        self._waivers = waivers or None
        self.gauge, self.count = gauge, count
        rows, like = curves.points.shape[1], curves.points
        self.least, self.times = like.new_full((rows,), math.inf), like.new_zeros(rows)
        self.others = torch.arange(rows, device=like.device)
        self._bounds = like.new_full((rows // count,), math.inf)
        self._work, self.magnitude = 0, float(curves.magnitudes[gauge.columns].norm())
        self.rounding, self._room = self.rounding_of(gauge, curves), 0.0
        if gauge.solid is not None:
            scene = float(curves.ranges[gauge.columns].norm())
            self._room = 4 * self.rounding + 1e-12 * scene
            self._stops, self._reach = (
                curves.stops[..., gauge.columns],
                _AT_A_STOP * scene + self._room,
            )
        if (own := curves if gauge.during is None else curves.during(*gauge.during)) is not None:
            singles = self._singles(own, 1 if gauge.lipschitz else _SCANNED)
            self._search(self._pairs(own) if gauge.kind == "pair" else singles, hasty)
        margins = torch.minimum(self._bounds, self._best())
        self.margins = torch.where(margins.abs() <= self.rounding, 0, margins)
        self.holds = bool((self.margins >= 0).all())
        self.touches = -2 * self._room < float(self.least.min()) < -self.rounding

    @staticmethod
    def rounding_of(gauge: Gauge, curves: BezierCurves) -> float:
        """How far below 0 a slack may be from rounding alone."""
        error = (8 * curves.error + 2 * gauge.precision * curves.magnitudes)[gauge.columns]
        if gauge.lipschitz == 1 and len(error) < len(curves.error):
            # Rounding must never excuse a path through a thin wall, or a collision.
            widths = math.inf if gauge.extent is None else float(gauge.extent.diff(dim=0).min())
            return min(float(error.norm()), 1e-3 * (gauge.size or widths))
        points = curves.select(gauge.columns, slice(None))
        slacks, gradients = gauge.slack_and_gradient(
            torch.cat([points[:, :, 0], points[-1:, :, -1]])
        )
        # Only where a path touches the limit, since the slope elsewhere says nothing of that.
        roundings = (gradients * error).norm(dim=-1)
        return float(roundings.where(slacks.abs() <= roundings, 0).max())

    def joined(self, later: Certificate) -> Certificate:
        """The certificate of this time window and of another, together."""
        both, is_later = copy(self), later.least < self.least
        both.times = later.times.where(is_later, self.times)
        both.others = later.others.where(is_later, self.others)
        both.least, both.margins = (
            self.least.minimum(later.least),
            self.margins.minimum(later.margins),
        )
        both.holds = self.holds and later.holds
        both.touches = (later if later.least.min() < self.least.min() else self).touches
        both.rounding = max(self.rounding, later.rounding)
        both.magnitude = max(self.magnitude, later.magnitude)
        return both

    def _best(self) -> Tensor:
        return self.least.view(-1, self.count).amin(1)

    def _singles(self, curves: BezierCurves, fewest: int) -> Iterator[Pieces]:
        """Every row's pieces, one after another, cut to at most 1/`fewest` of the whole time."""
        spans = torch.stack([curves.edges[:-1], curves.edges.diff()], -1)
        longest = float(spans[:, 1].max() / spans[:, 1].sum())
        cuts = max(0, math.ceil(math.log2(longest * fewest) - 0.01))
        rows = torch.arange(len(self.least), device=spans.device)[:, None]
        step = max(1, (_AT_ONCE >> cuts) // len(rows))
        for first in range(0, len(spans), step):
            points = curves.select(self.gauge.columns, slice(first, first + step))
            own = spans[first : first + step].repeat_interleave(len(rows), 0)
            pieces = Pieces(points.flatten(0, 1), rows.repeat(len(points), 2), own)
            for _ in range(cuts):
                pieces = pieces.halved()
            yield pieces

    def _pairs(self, curves: BezierCurves) -> Iterator[Pieces]:
        """The differences of particles that may come nearer than the limit, or than any so far."""
        distance, count = self.gauge.size or 0.0, self.count
        if count == 1:
            return
        starts = curves.select(self.gauge.columns, slice(1))[0, :, 0].unflatten(0, (-1, count))
        for member, (gap, one, other) in enumerate(map(closest_pair, self.gauge.stretched(starts))):
            row = member * count + one
            slack = max(gap - distance, 0) if self._waivers else gap - distance
            self.least[row], self.others[row] = slack, member * count + other
            self.times[row] = curves.edges[0]
        for pieces in self._singles(curves, _PAIR_SLICES):
            clouds = self.gauge.stretched(pieces.points).unflatten(0, (-1, count))
            own = clouds - clouds.mean(1, keepdim=True)
            fractions = torch.linspace(0, 1, own.shape[2]).to(own)[:, None]
            bulges = (own - own[:, :, :1].lerp(own[:, :, -1:], fractions)).norm(dim=-1).amax(-1)
            nearest = distance + self._best().clamp_min(0)[pieces.rows[::count, 0] // count]
            reach, bulges = nearest + 2 * bulges.amax(1), bulges.flatten()
            for i, j, gaps in near_chords(clouds[:, :, 0], clouds[:, :, -1], reach):
                kept = gaps - bulges[i] - bulges[j] <= nearest[i // count]
                i, j = i[kept], j[kept]
                rows = torch.stack([pieces.rows[i, 0], pieces.rows[j, 0]], -1)
                yield Pieces(pieces.points[i] - pieces.points[j], rows, pieces.spans[i])
                # A heap of particles has too many pairs to list, and no pair is nearer than 0.
                if self._work > 3_000_000 + 256 * len(self.least) and self._best().max() < 0:
                    self._bounds.fill_(-distance)
                    return

    def _search(self, batches: Iterator[Pieces], hasty: bool) -> None:
        most = _AT_ONCE if self.gauge.lipschitz else _AT_ONCE // 16
        for batch in batches:
            stack = [(batch, 0)]
            while stack:
                pieces, depth = stack.pop()
                if len(pieces.rows) > most:
                    parts = slice(most), slice(most, None)
                    stack += [(pieces.take(part), depth) for part in parts]
                elif len(pieces.rows) and len((left := self._prune(pieces, depth)).rows):
                    stack.append((left.halved(), depth + 1))
                if hasty and self._best().min() < -self.rounding:
                    return

    def _prune(self, pieces: Pieces, depth: int) -> Pieces:
        """Record what the pieces show, and return those that must be looked at more closely."""
        slacks, bounds = self._bound(pieces.points)
        if self._room:
            slacks, bounds = self._less_room(pieces, slacks, bounds)
        if self._waivers:
            fractions = torch.linspace(0, 1, slacks.shape[-1]).to(slacks)
            times = pieces.spans[:, :1] + fractions * pieces.spans[:, 1:]
            owners = pieces.rows.split(1, -1)
            allowance = self._waivers.certified_allowance(self.gauge, owners, times)
            slacks, bounds = slacks + allowance, bounds + allowance.amin(-1)
        least, places = slacks.min(-1)
        self._record(pieces, least, places / (slacks.shape[-1] - 1))
        if depth >= _DEEPEST and self.gauge.lipschitz is None:
            bounds = least  # A jump, with no time left between the samples on its two sides.
        rows = pieces.rows[:, 0]
        self._work += len(rows) * (1 if self.gauge.lipschitz or depth == 0 else 8)
        best = self._best()[rows // self.count]
        precision = _FINE if self._work < _FINE_WORK else _COARSE
        may_be_least = bounds < best - precision * best.abs().nan_to_num(0, 0) - self.rounding / 2
        may_break = (bounds < -self.rounding) & (self.least[rows] >= -self.rounding)
        is_open = may_be_least | may_break
        if depth >= _DEEPEST or self._work > _MOST_WORK + 4096 * len(self.least):
            is_open = torch.zeros_like(is_open)
        closed = torch.where(is_open, math.inf, bounds)
        self._bounds.scatter_reduce_(0, rows // self.count, closed, "amin")
        return pieces.take(is_open.nonzero()[:, 0])

    def _less_room(self, pieces: Pieces, slacks: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor]:
        """Ask for a little room from a wall, except at a particle's own start and goals."""
        close = (bounds < self._room).nonzero()[:, 0]
        offsets = pieces.points[close] - self._stops[:, pieces.rows[close, 0], None]
        is_near = offsets.norm(dim=-1) < self._reach
        # A piece that only begins or ends at a stop is halved, until it lies on one side.
        is_partly, is_wholly = is_near.any(0).any(-1, keepdim=True), is_near.all(-1).any(0)
        slacks, bounds = slacks.clone(), bounds.clone()
        slacks[close] -= self._room * (~is_partly).to(slacks)
        bounds[close] -= self._room * (~is_wholly).to(bounds)
        return slacks, bounds

    def _bound(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The slacks at even times from end to end of each piece, and a bound on all of it."""
        gauge, ends = self.gauge, points[:, :: points.shape[1] - 1]
        if gauge.shape == "concave":
            slacks = gauge.slack(points)
            return slacks[:, :: points.shape[1] - 1], slacks.amin(-1)
        centres = ends.mean(1, keepdim=True)
        if gauge.shape == "convex":  # It lies above its tangent.
            slack, gradient = gauge.slack_and_gradient(centres)
            return gauge.slack(ends), (slack + dot(points - centres, gradient)).amin(-1)
        if gauge.lipschitz is None:
            gradients = gauge.slack_and_gradient(ends)[1]
            moves = (points - centres).abs().amax(1) / _SCANS
            slacks = gauge.slack(along(points, _SCANS))
            change = dot(gradients.abs().amax(1), moves).maximum(slacks.diff().abs().amax(-1))
            return slacks, slacks.amin(-1) - 2 * change
        changes = gauge.lipschitz * (points - centres).norm(dim=-1).amax(-1)
        slacks, middles = gauge.sure_slack(ends), gauge.sure_slack(centres)
        if gauge.extent is None:  # The slope is the user's word, and the function may be float32.
            noise = 1e-5 * (middles.abs() + gauge.lipschitz * self.magnitude)
            if ((slacks - middles).abs() > 1.001 * changes[:, None] + noise).any():
                raise ValueError(
                    f"{gauge.name} is steeper than its lipschitz={gauge.lipschitz:g}, so a "
                    "violation could be missed. Raise that bound, or leave it out."
                )
        return slacks, middles[:, 0] - changes

    def _record(self, pieces: Pieces, slacks: Tensor, places: Tensor) -> None:
        rows = pieces.rows[:, 0]
        self.least.scatter_reduce_(0, rows, slacks, "amin")
        found = (slacks == self.least[rows]).nonzero()[:, 0]
        # One piece for each row, so that its time and its partner belong together.
        chosen = torch.full_like(self.others, -1).scatter_reduce(0, rows[found], found, "amax")
        found = chosen[chosen >= 0]
        self.times[rows[found]] = pieces.spans[found, 0] + places[found] * pieces.spans[found, 1]
        self.others[rows[found]] = pieces.rows[found, 1]
