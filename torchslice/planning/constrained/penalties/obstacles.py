"""The penalty that keeps paths out of obstacles, by separating planes.

A penalty on the signed distance itself would let a path tunnel through a thin wall. So, as in a
safe flight corridor, each step of a path must stay in half-spaces n·x ≥ n·p that are clear near it.

The half-spaces come from a reference path, which is always clear and follows the optimizer as far
as it stays so. Each step has three support points p on the walls: the nearest, the one that was
nearest before it (for corners and passages), and where the optimizer's path last hit a wall.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.constraints.neighbours import dot, nearest_on_chords
from torchslice.control.parameterization import Parameterization
from torchslice.planning.constrained.penalties.penalty import ChordPenalty, taper
from torchslice.planning.constrained.routes.free_space import FreeSpace
from torchslice.planning.constrained.routes.polylines import interpolate
from torchslice.planning.constrained.waivers import Waivers

_NEAREST, _FORMER, _HIT = range(3)
_FIRM = 2e4  # the stiffness above which the back-off shrinks, in place of a higher penalty


class ObstaclePenalty(ChordPenalty):
    """`reference` `(R, G + 1, d)` is the clear path that it begins with."""

    reference: Tensor

    def __init__(
        self,
        space: FreeSpace,
        parameterization: Parameterization,
        waivers: Waivers,
        reference: Tensor,
        before: ObstaclePenalty | None,
        backoff: float,
    ) -> None:
        super().__init__(space.walls, parameterization, waivers, backoff)
        self._least_backoff = backoff / 16
        if before is not None:  # An earlier attempt's reference is better, wherever it stays clear.
            at, knots = (
                each.nodes.to(reference).expand(len(reference), -1)
                for each in (parameterization, before.parameterization)
            )
            earlier = interpolate(at, knots, before.reference)
            reference = space.clear_or(earlier, reference)
        self.space, self.reference = space, reference
        self._blocked = space.blocked_steps(reference)
        rows, steps = self._blocked.shape
        self._supports = reference.new_full((rows, steps, 3, reference.shape[-1]), torch.nan)
        self._normals = torch.zeros_like(self._supports)
        self._all_multipliers = reference.new_zeros(rows, steps, 3, 2)
        self._last: Tensor | None = None

    def prepare(self, coefficients: Tensor) -> None:
        nodes, bulges, compliances = self._look(self.space.columns, coefficients)
        moves = nodes.new_full((len(nodes), 1, 1, 1), torch.inf)
        if self._last is not None:
            # A reference that followed the path under the floor could slip beneath a wall.
            self._follow(self.space.fenced(nodes))
            moves = (nodes - self._last).norm(dim=-1).amax(1)[:, None, None, None]
        self._last = nodes
        self._place_planes()
        levels = dot(self._supports, self._normals)
        sides = [dot(each[:, :, None], self._normals) for each in (nodes[:, :-1], nodes[:, 1:])]
        slacks = torch.stack(sides, -1) - levels[..., None]
        reach = 2 * moves + 10 * self.backoff + self.extra[:, None, None, None]
        is_watched = (slacks < reach) | ((self._all_multipliers > 0) & ~slacks.isnan())
        if (cut_off := self.waivers.cut_off) is not None:
            is_watched &= ~cut_off[:, None, None, None]
        self._watched = row, step, support, end = is_watched.nonzero(as_tuple=True)
        self._nodes, self._planes = (
            row * nodes.shape[1] + step + end,
            self._normals[row, step, support],
        )
        self._multipliers = self._all_multipliers[self._watched]
        share = taper(compliances)[row, step + end]
        inward = (-dot(bulges[row, step], self._planes)).relu() * share
        self._levels, backoffs = (
            levels[row, step, support] + inward,
            (self.backoff + self.extra[row]) * share,
        )
        self._set(
            slacks[self._watched] - inward,
            backoffs,
            compliances[row, step + end],
            nodes.shape[1],
            [row],
            self._step_middles[step],
        )

    def penalty(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        flat = self.affine(coefficients).flatten(0, 1)
        value, forces = self._forces(self._slacks(flat))
        pushed = forces.nonzero()[:, 0]
        slopes = self._planes[pushed] * -forces[pushed, None]
        flat.zero_().index_put_((self._nodes[pushed],), slopes, accumulate=True)
        return value, self.affine.pull(flat)

    def update(self, coefficients: Tensor) -> None:
        slacks = self._slacks(self.affine(coefficients).flatten(0, 1))
        self._all_multipliers.zero_()[self._watched] = self._forces(slacks)[1]

    def press(self, growth: float, most: float, *, may_yield: bool) -> None:
        """A passage may be narrower than twice the back-off, and then no force would widen it."""
        if may_yield and self.stiffness > _FIRM and self.backoff > self._least_backoff:
            self.backoff /= 2
            self._multipliers /= 4
        else:
            super().press(growth, most, may_yield=may_yield)

    def _slacks(self, flat: Tensor) -> Tensor:
        return dot(flat.index_select(0, self._nodes), self._planes) - self._levels

    def _follow(self, nodes: Tensor) -> None:
        """Move each reference toward the nodes, unless that would take a clear one into a wall."""
        rows = torch.arange(len(nodes), device=nodes.device)
        depths, too_deep = None, self._blocked
        if self.waivers:
            depths = self.waivers.allowance(self.gauges, [rows[:, None]], self._step_middles)
            too_deep = self.space.blocked_steps(self.reference, depths)
        is_lost = (too_deep >= 0).any(1)
        for fraction in 1.0, 0.7, 0.3:
            tried = self.reference[rows].lerp(nodes[rows], fraction)
            too_deep = blocked = self.space.blocked_steps(tried)
            if depths is not None:
                too_deep = self.space.blocked_steps(tried, depths[rows])
            is_taken = (too_deep < 0).all(1) | is_lost[rows]
            if fraction == 1:
                is_ignored = is_taken[:, None] | (self._blocked >= 0)
                self._record_hits(nodes, torch.where(is_ignored, -1, too_deep))
            self.reference[rows[is_taken]], self._blocked[rows[is_taken]] = (
                tried[is_taken],
                blocked[is_taken],
            )
            if not len(rows := rows[~is_taken]):
                break

    def _record_hits(self, nodes: Tensor, blocked: Tensor) -> None:
        row, step = (blocked >= 0).nonzero(as_tuple=True)
        if not len(row):
            return
        clear, inside = (
            path[row, step].lerp(path[row, step + 1], blocked[row, step, None])
            for path in (self.reference, nodes)
        )
        for _ in range(12):
            middle = (clear + inside) / 2
            is_clear = self.space.distance(middle)[:, None] > 0
            clear, inside = clear.where(~is_clear, middle), inside.where(is_clear, middle)
        self._supports[row, step, _HIT] = clear

    def _place_planes(self) -> None:
        supports, normals, forces = self._supports, self._normals, self._all_multipliers
        starts, ends, is_blocked = self.reference[:, :-1], self.reference[:, 1:], self._blocked >= 0
        points = starts.lerp(ends, torch.where(is_blocked, self._blocked, 0.5)[..., None])
        distances, outward = self.space.nearest(points)
        support = points - distances[..., None] * outward
        # Near a wall, project back and forth between it and the step.
        lengths = (ends - starts).norm(dim=-1)
        near = ((distances < lengths + 4 * self.backoff) & ~is_blocked).nonzero(as_tuple=True)
        for _ in range(3 if len(near[0]) else 0):
            own = support[near]
            points = own + nearest_on_chords(starts[near] - own, ends[near] - own)[0]
            distances, outward[near] = self.space.nearest(points)
            support[near] = points - distances[..., None] * outward[near]
        # On a ridge of the distance there is no slope, and so no plane.
        support[dot(outward, outward) < 0.5] = torch.nan
        was_pushing = forces[:, :, _NEAREST].amax(-1) > 0
        has_turned = was_pushing & (dot(outward, normals[:, :, _NEAREST]) < 0.3)
        supports[:, :, _FORMER][has_turned] = supports[:, :, _NEAREST][has_turned]
        forces[:, :, :_HIT][has_turned] = forces[:, :, :_HIT][has_turned].flip(1)
        supports[:, :, _NEAREST], normals[:, :, _NEAREST] = support, outward
        # A support that the nearest plane covers would only stop the path from sliding along.
        offsets = supports[:, :, _FORMER:] - support[:, :, None]
        height = dot(offsets, outward[:, :, None])
        is_covered = (
            ~(height > 0.05 * offsets.norm(dim=-1) + 0.1 * self.backoff) | is_blocked[..., None]
        )
        supports[:, :, _FORMER:][is_covered] = torch.nan
        is_turned = ~supports[..., 0].isnan()
        is_turned[:, :, _NEAREST] = False
        is_turned[(*near, _NEAREST)] = ~support[near][:, 0].isnan()
        row, step, slot = is_turned.nonzero(as_tuple=True)
        own = supports[row, step, slot]
        away = nearest_on_chords(starts[row, step] - own, ends[row, step] - own)[0]
        gaps = away.norm(dim=-1, keepdim=True)
        is_apart = gaps > 1e-3 * self.backoff
        normals[row, step, slot] = torch.where(is_apart, away / gaps, outward[row, step])
