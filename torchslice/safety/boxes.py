"""Separating half-spaces between braking paths and rounded boxes, which include balls and pillars.

Along a segment, half the squared distance to a box has a slope that is piecewise linear and never
falls, with a knot wherever the segment crosses the plane of a side. Its zero is the nearest point.
The plane across the shortest line from there has the whole segment on one side and the box on the
other.

Near a corner, that plane bars the way along a side, and a particle that is level with the side
would stick there. So the plane of a side takes its place if only that one admits the wish.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.safety.braking import Course
from torchslice.safety.convex import TINY, Convex, may_be_any, unit


def separating_half_spaces(course: Course, boxes: Tensor, tube: float) -> Convex:
    """One half-space of stopping offsets for each row of `Rules.boxes`, to be shrunk by `tube`."""
    dimension = course.position.shape[-1]
    low, high, clearance = boxes.split([dimension, dimension, 1], -1)
    # From here on the origin is the particle, and the axes are (particle, box, coordinate).
    low, high = low - course.position[:, None], high - course.position[:, None]
    lead = (course.pivot - course.position)[:, None]
    rest, wish = lead + course.braked[:, None], lead + course.wished[:, None]
    nearest = _nearest_on_segment(rest, low, high)
    lines = nearest.clamp(low, high) - nearest
    touches = lines.norm(dim=-1, keepdim=True) <= course.rounding[:, None, None]
    if may_be_any(touches):
        lines = torch.where(touches, _through_nearest_side(low, high), lines)
    normals = unit(lines)
    needed = clearance[:, 0] + tube - course.rounding[:, None]
    if may_be_any(is_barred := _distances(wish, normals, low, high) < needed):
        # The box, as seen from the bounding box of the particle and its two points of rest.
        near, far = low - rest.maximum(wish).relu(), high - rest.minimum(wish).clamp_max(0)
        is_beside = torch.maximum(near, -far).amax(-1) >= needed
        sides = _through_nearest_side(near, far)
        normals = torch.where((is_barred & is_beside)[..., None], sides, normals)
    return Convex.half_spaces(normals, _distances(lead, normals, low, high) - clearance[:, 0])


def _distances(points: Tensor, normals: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """How far each box lies beyond each point, along its normal."""
    corners = torch.where(normals > 0, low, torch.where(normals < 0, high, 0))
    return (normals * (corners - points)).sum(-1)


def _nearest_on_segment(ends: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The point of each segment from the origin to `ends` that is nearest to each box."""
    knots = torch.cat([low / ends, high / ends], -1).nan_to_num(0).clamp(0, 1)
    knots = torch.cat(
        [torch.zeros_like(knots[..., :1]), knots, torch.ones_like(knots[..., :1])], -1
    )
    points = knots[..., None] * ends[:, None]
    outside = points - points.clamp(low[:, :, None], high[:, :, None])
    slopes = (outside.flatten(1, 2) @ ends.mT).view(knots.shape)
    falls = slopes < 0
    before, left = torch.where(falls, knots, -1).max(-1, keepdim=True)
    after, right = torch.where(falls, 2, knots).min(-1, keepdim=True)
    down, up = -slopes.gather(-1, left), slopes.gather(-1, right)
    share = (down / (down + up).clamp_min(TINY)).clamp(0, 1)
    return torch.lerp(before.relu(), after.clamp_max(1), share) * ends


def _through_nearest_side(low: Tensor, high: Tensor) -> Tensor:
    """The inward normal of the side that the origin is furthest outside, or least inside."""
    side = torch.cat([low, -high], -1).argmax(-1, keepdim=True)
    axes = torch.arange(low.shape[-1], device=low.device)
    return (side == axes).to(low.dtype) - (side == axes + len(axes)).to(low.dtype)
