"""Obstacles of any shape, known only by a signed distance f whose slope is at most L.

No plane need separate such an obstacle from a path, so each candidate step is certified instead.
Its path and its braking path are sampled, and between two samples a length l apart,

    f ≥ (f₁ + f₂ − L l) / 2.

Where that fails, the tangent plane of f there guides the next candidate. Later candidates draw back
toward braking, which needs no certificate since it keeps to a path that had one. A particle that is
already inside has no certified step, and takes one whose samples go no deeper.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.constraints.gauge import Gauge
from torchslice.safety.braking import Braking, Course
from torchslice.safety.convex import TINY, Convex, may_be_any, unit

# The pieces of a step, and of a braking path. More let a particle pass closer, and take longer.
_PIECES = 12
# So many candidates are guided by one more tangent plane each, and so many then draw back.
_GUIDED, _DRAWN_BACK = 3, 3
# The share of its difference from braking that a candidate keeps when it draws back.
_KEPT = 0.2
# A slope that was not declared is taken to be this multiple of the steepest one sampled.
_CAUTION = 2.0


class Survey(NamedTuple):
    """One obstacle along each particle's path, which has S samples."""

    axes: list[int]
    gauge: Gauge
    points: Tensor  # (P, S, d)
    slacks: Tensor  # (P, S)
    slope: Tensor  # (P, 1): L
    changes: Tensor  # (P, S − 1): L l, the most that the slack can change along each piece

    @property
    def lows(self) -> Tensor:
        """A lower bound on the slack along each piece."""
        before, after = self.slacks[:, :-1], self.slacks[:, 1:]
        return ((before + after - self.changes) / 2).minimum(before.minimum(after))

    def guide(self, course: Course) -> Convex:
        """A half-space of stopping offsets that leads away from the first doubtful piece."""
        margin = course.margin[:, None]
        is_doubtful = self.lows < margin
        # The tangent is taken at the start of that piece, which is on the near side.
        first = is_doubtful.to(torch.uint8).argmax(-1, keepdim=True)
        foot = self.points.take_along_dim(first[..., None], 1)
        gradient = torch.zeros_like(foot)
        slopes = self.gauge.slack_and_gradient(_on_axes(foot, self.axes))[1]
        for axis, slope in zip(self.axes, slopes.unbind(-1), strict=True):
            gradient[..., axis] = slope
        # A flat spot would put the tangent plane very far off.
        steepness, normals = gradient.norm(dim=-1).maximum(self.slope / 2), -unit(gradient)
        slack, chord = self.slacks.gather(1, first), self.points[:, -1:] - self.points[:, :1]
        # The next certificate needs slack in proportion to the next path's length. That path keeps
        # this one's slide along the tangent, and approaches it by no more than the slack.
        slide = (chord - (chord * normals).sum(-1, keepdim=True) * normals).norm(dim=-1)
        share = (slide + self.slacks[:, :1].abs() / steepness) / chord.norm(dim=-1).clamp_min(TINY)
        spare = share.clamp_max(1) * self.changes.amax(-1, keepdim=True) + 2 * margin
        bounds = (normals * (foot - course.pivot[:, None])).sum(-1) + (slack - spare) / steepness
        is_needed = is_doubtful.any(-1, keepdim=True) & gradient.any(-1)
        return Convex.half_spaces(normals, torch.where(is_needed, bounds, torch.inf))


class Fields(NamedTuple):
    """The obstacles and the particles of one step."""

    obstacles: list[tuple[list[int], Gauge]]
    course: Course
    braking: Braking
    velocity: Tensor | None  # None if the input sets it at once
    tube: float

    def cleared(
        self,
        candidate: Tensor,
        guided: Callable[[list[Convex]], Tensor],
        nearest: Callable[[Tensor], Tensor],
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Velocities that clear the obstacles, which kept `candidate`, and which are not safe.

        The two functions give candidates that keep every other rule: the filter's choice within
        some more half-spaces, and the velocity nearest to a target.
        """
        course, backup = self.course, self.course.backup
        # What differs by obstacle is `(obstacles, P)`. A step must not go below `levels` at a
        # sample, nor below `depths` anywhere.
        floors, backup_lows = _least(self._surveys(backup))
        levels = floors.minimum(course.margin) - course.rounding
        depths = floors.clamp_max(0) - course.tolerance / 2 - course.rounding
        is_inside = floors < -course.tolerance
        must_leave = is_inside.any(0)

        guides: list[Convex] = []
        result, is_open = backup, torch.ones_like(must_leave)
        for attempt in range(1 + _GUIDED + _DRAWN_BACK):
            surveys = self._surveys(candidate)
            sampled, lows = _least(surveys)
            accepts = is_open & ((sampled >= levels) & ((lows >= depths) | is_inside)).all(0)
            if not attempt:
                is_kept = accepts = accepts & ~must_leave
            result, is_open = torch.where(accepts[:, None], candidate, result), is_open & ~accepts
            if attempt == _GUIDED + _DRAWN_BACK or not may_be_any(is_open):
                break
            if attempt < _GUIDED:
                guides += [survey.guide(course) for survey in surveys]
                candidate = guided(guides)
                continue
            share = torch.full_like(course.margin, _KEPT)
            if attempt == _GUIDED + _DRAWN_BACK - 1:
                # Pieces shorter than the slack can be certified, so none stays stuck to a surface.
                changes = torch.stack([survey.changes.amax(-1) for survey in surveys])
                share = share.minimum(((floors - depths) / changes.clamp_min(TINY)).amin(0))
            candidate = nearest(torch.lerp(backup, candidate, share[:, None]))
        return result, is_kept, must_leave | (is_open & (backup_lows < depths).any(0))

    def _surveys(self, w: Tensor) -> list[Survey]:
        (points, lengths), surveys = self._samples(w), []
        for axes, gauge in self.obstacles:
            if gauge.lipschitz is None:
                slacks, gradients = gauge.slack_and_gradient(_on_axes(points, axes))
                slope = _CAUTION * gradients.norm(dim=-1).amax(-1, keepdim=True)
            else:
                slacks = gauge.slack(_on_axes(points, axes))
                slope = torch.full_like(w[:, :1], gauge.lipschitz)
            slacks = slacks - slope * self.tube
            surveys.append(Survey(axes, gauge, points, slacks, slope, slope * lengths))
        return surveys

    def _samples(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Points `(P, S, d)` along the step to `w` and its braking path, and bounds on the arcs."""
        step, start = self.braking.step, self.course.position[:, None]
        shares = torch.linspace(0, 1, _PIECES + 1, dtype=w.dtype, device=w.device)[:, None]
        v = (w if self.velocity is None else self.velocity)[:, None]
        velocities = v + shares * (w[:, None] - v)
        points, speeds = start + step * shares * (v + velocities) / 2, velocities.norm(dim=-1)
        lengths = (speeds[:, :-1] + speeds[:, 1:]) * (step / _PIECES / 2)
        if self.velocity is None:
            return points, lengths
        tail = (self.braking.offset(w) - step / 2 * w)[:, None]
        return (
            torch.cat([points, points[:, -1:] + shares[1:] * tail], 1),
            torch.cat([lengths, (tail.norm(dim=-1) / _PIECES).expand(-1, _PIECES)], 1),
        )


def _least(surveys: list[Survey]) -> tuple[Tensor, Tensor]:
    """The least sampled slack and the least certain one, each `(obstacles, P)`."""
    return (
        torch.stack([survey.slacks.amin(-1) for survey in surveys]),
        torch.stack([survey.lows.amin(-1) for survey in surveys]),
    )


def _on_axes(points: Tensor, axes: list[int]) -> Tensor:
    # Indexing by a list would upload it to the device.
    return torch.stack([points[..., axis] for axis in axes], -1)
