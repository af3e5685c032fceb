"""The penalty that keeps particles apart.

On each step, two particles move nearly straight, so their offset is d(s) = d₀ + s (d₁ − d₀) and its
least length over s in [0, 1] has a closed form. The slack is that length less the separation. As in
molecular dynamics, only the pairs on a Verlet neighbour list are evaluated, and the list is made
again when a particle has moved far enough to spoil it.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.constraints.gauge import Gauge
from torchslice.constraints.neighbours import dot, near_chords
from torchslice.control.parameterization import Parameterization
from torchslice.planning.constrained.penalties.penalty import ChordPenalty, taper
from torchslice.planning.constrained.waivers import Waivers

# As fractions of the separation: the back-off, and the slacks within which a pair is listed and
# evaluated. A wider list is made less often, but takes longer in every round.
_INSIDE_SEPARATION, _LISTED, _WATCHED = 0.015, 0.6, 0.15


class SeparationPenalty(ChordPenalty):
    """Separation, at the closest approach of two particles on each step."""

    def __init__(
        self, gauge: Gauge, parameterization: Parameterization, waivers: Waivers, count: int
    ) -> None:
        self.distance, self.count = gauge.size or 0.0, count
        super().__init__([gauge], parameterization, waivers, _INSIDE_SEPARATION * self.distance)
        self._listed_at: Tensor | None = None
        self._last: Tensor | None = None
        self._pushed = self.extra[:0].long(), self.extra[:0]

    def prepare(self, coefficients: Tensor) -> None:
        nodes, bulges, compliances = self._look(self.gauges[0].columns, coefficients)
        length, flat = nodes.shape[1], nodes.flatten(0, 1)
        if self._has_strayed(nodes):
            self._list(nodes)
        self._first, self._second = self._listed
        keys = self._first * len(nodes) + self._second // length
        known, forces = self._pushed
        multipliers = torch.zeros_like(keys, dtype=forces.dtype)
        if len(known):
            places = torch.searchsorted(known, keys).clamp_max(len(known) - 1)
            multipliers = torch.where(known[places] == keys, forces[places], 0)
        distances, nearest, fractions = self._approach(flat)
        slacks = distances - self.distance
        extra = torch.maximum(self.extra[self._first // length], self.extra[self._second // length])
        # Those who moved far in the last round may do so again.
        moves = (flat - self._last).norm(dim=-1) if self._last is not None else flat[:, 0] * 0
        reach = _WATCHED * self.distance + extra + (moves[self._first] + moves[self._second])
        kept, self._last = ((slacks < reach) | (multipliers > 0)).nonzero()[:, 0], flat
        first, second = self._first, self._second = self._first[kept], self._second[kept]
        self._keys, self._multipliers = keys[kept], multipliers[kept]
        bulges = torch.nn.functional.pad(bulges, (0, 0, 0, 1)).flatten(0, 1)
        inward = dot(bulges[second] - bulges[first], nearest.T[kept]).relu() / self.distance
        tapers, compliances, along = (
            taper(compliances).flatten(),
            compliances.flatten(),
            fractions[kept],
        )
        share = torch.lerp(tapers[first], tapers[first + 1], along)
        backoffs = (self.backoff + extra[kept]) * share
        self._wanted = self.distance + inward * share
        step_compliances = torch.maximum(compliances[:-1], compliances[1:])
        self._set(
            distances[kept] - self._wanted,
            backoffs,
            step_compliances[first] + step_compliances[second],
            length,
            [first // length, second // length],
            self._step_middles[first % length],
        )

    def penalty(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        flat = self.affine(coefficients).flatten(0, 1)
        distances, nearest, fractions = self._approach(flat)
        value, forces = self._forces(distances - self._wanted)
        pushed = forces.nonzero()[:, 0]
        first, second, fractions, forces, distances = (
            each.index_select(0, pushed)
            for each in (self._first, self._second, fractions, forces, distances)
        )
        forces, slopes = forces / distances.clamp_min(1e-300), flat.new_zeros(flat.shape[::-1])
        for slope, gaps in zip(slopes, nearest, strict=True):
            pushes = gaps.index_select(0, pushed) * forces
            later = pushes * fractions
            for nodes, share in (slope, pushes - later), (slope[1:], later):
                nodes.index_add_(0, second, share).index_add_(0, first, -share)
        return value, self.affine.pull(slopes.T)

    def update(self, coefficients: Tensor) -> None:
        distances = self._approach(self.affine(coefficients).flatten(0, 1))[0]
        forces = self._forces(distances - self._wanted)[1]
        keys, order = self._keys[forces > 0].sort()
        self._pushed = keys, forces[forces > 0][order]

    def _approach(self, flat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each listed pair and step: the least distance, that offset `(d, P)`, and its time.

        Each coordinate is a row of its own, which is several times faster than short rows.
        """
        gaps = flat.new_empty(2, flat.shape[1], len(self._first))
        for axis, nodes in enumerate(flat.T.contiguous()):
            for gap, own in zip(gaps[:, axis], (nodes, nodes.diff()), strict=True):
                torch.sub(
                    own.index_select(0, self._first), own.index_select(0, self._second), out=gap
                )
        starts, along = gaps
        fractions = (starts * along).sum(0).div_(along.square().sum(0).add_(1e-300)).neg_()
        nearest = starts.addcmul_(along, fractions.clamp_(0, 1))
        return nearest.square().sum(0).sqrt_(), nearest, fractions

    def _has_strayed(self, nodes: Tensor) -> bool:
        """Whether the list may miss pairs. Certification catches those that this lets through."""
        if self._listed_at is None or bool((self.extra != self._extra_listed).any()):
            return True
        return float((nodes - self._listed_at).norm(dim=-1).max()) > _LISTED * self.distance

    def _list(self, nodes: Tensor) -> None:
        length, count = nodes.shape[1], self.count
        clouds = nodes.transpose(0, 1).reshape(-1, count, nodes.shape[-1])
        members = len(nodes) // count
        reach = clouds.new_full((len(clouds) - members,), (1 + _LISTED) * self.distance)
        found = [pair[:2] for pair in near_chords(clouds[:-members], clouds[members:], reach)]
        rows = [torch.cat(side) for side in zip(*found, strict=True)]
        self._listed = [each % len(nodes) * length + each // len(nodes) for each in rows]
        self._listed_at, self._extra_listed = nodes, self.extra.clone()
