"""The choice of each particle's next velocity w, given the sets that bound it.

A wish that lies in every set is kept, unless a neighbour presses the particle. Any other is
projected on them, after four changes:

- Each boundary moves inward by a margin for rounding, and outward wherever braking would cross it.
  So the program is always feasible, and its result is never worse than braking in any one rule.
- Where braking breaks a rule, the target moves to a velocity that would mend it.
- Safety alone lets particles that meet head on wait for each other forever. So one that others hold
  back by a velocity c aims at wish − 2c + (c turned to the right). This is the right-hand rule,
  which turns a jam into a roundabout. Backing off opens a closed ring, so that it can turn.
- Turning cannot take a particle through a wall of parked ones. So each also adds to its target the
  pressure of the more eager neighbours that it holds back, which `cells` defines, and gives way.

The last three change only the target, and so cannot make a step unsafe.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.safety.braking import AT_ONCE, Braking, Course
from torchslice.safety.convex import Convex, intersection, may_be_any
from torchslice.safety.projection import project

# A changed input aims inside each boundary, by this share of the distance that it moves and by this
# many roundings of the position. Less would let the simulator's rounding cross the boundary.
MARGIN, ROUNDINGS = 1e-6, 16
# The error of a few operations of our own, and that of a projection, as shares of the position.
EXACT, SOLVED = 4 * torch.finfo(torch.float64).eps, 1e-10
# A vector whose turn in the plane is shorter than this share of it turns out of the plane as well.
STEEP = 0.1


class Drive(NamedTuple):
    """The velocities that the particles have, wish for and can reach. The tensors are `(P, d)`."""

    velocity: Tensor  # 0 if the input sets it at once
    wish: Tensor
    idle: Tensor  # the next velocity is idle + gain · input
    gain: float
    inputs: Convex  # one set for all
    speeds: Convex  # likewise
    speed_margin: float  # covers the caller's rounding at the largest limit on the speed
    length: float  # the largest separation or clearance, whose rounding counts even at the origin
    state_precision: float  # the machine epsilon of the caller's states, which blurs positions
    precision: float  # the coarser of that and the input's, which blurs velocities and travel
    braking: Braking


class Surroundings(NamedTuple):
    """The sets that bound each particle's stopping offset."""

    guides: Convex  # advice, which it is not unsafe to break
    walls: Convex
    neighbours: Convex
    reach: Convex  # balls that stand for the other neighbours


class Crowd(NamedTuple):
    """How each particle's wish and its neighbours' wishes bear on each other. See `cells`."""

    leeway: Tensor  # `(P,)`: how far its wished point of rest is inside the face of every neighbour
    pressure: Tensor  # `(P, d)`: how far those that it holds back ask it to move that point


def plain_course(drive: Drive, position: Tensor) -> Course:
    braking = drive.braking
    backup, pivot = braking.slowed(drive.velocity), position + braking.step / 2 * drive.velocity
    limited = project(drive.wish, backup, _limits(drive, backup), Convex.whole(position), braking)
    braked, wished = braking.offset(backup), braking.offset(limited)
    # The tolerance leaves the wish out, or a wild input could hide a violation.
    size, travel = pivot.norm(dim=-1) + braked.norm(dim=-1) + drive.length, wished.norm(dim=-1)
    tolerance = (ROUNDINGS * drive.state_precision + SOLVED) * size
    tolerance = tolerance + ROUNDINGS * drive.precision * braking.step * drive.idle.norm(dim=-1)
    margin = tolerance + (ROUNDINGS * drive.precision + MARGIN) * travel
    rounding = EXACT * (size + travel)
    return Course(position, pivot, backup, braked, limited, wished, rounding, tolerance, margin)


def plain_choose(
    drive: Drive, course: Course, sets: Surroundings, crowd: Crowd, sidestep: float, axes: list[int]
) -> tuple[Tensor, Tensor, Tensor]:
    """The next velocities, which of them are the wish itself, and which break a wall or a speed.

    `axes` are those in which particles can pass each other.
    """
    braking, wish, backup, braked = drive.braking, drive.wish, course.backup, course.braked
    rounding, margin, limits = course.rounding, course.margin, _limits(drive, backup)
    speeds = drive.speeds.placed(torch.zeros_like(wish))
    allowed = intersection(drive.inputs.placed(drive.idle, drive.gain), speeds)
    is_kept = allowed.holds(wish, EXACT * (wish.norm(dim=-1) + drive.idle.norm(dim=-1)))
    room, offset = intersection(sets.guides, sets.walls, sets.neighbours), braking.offset(wish)
    is_clear = (offset - course.wished).norm(dim=-1) <= crowd.leeway + rounding
    is_kept &= room.holds(offset, rounding) & (is_clear | sets.reach.holds(offset, rounding))
    turns = sidestep > 0 and len(axes) > 1
    is_pressed = (crowd.pressure.norm(dim=-1) > rounding) & turns
    is_kept &= ~is_pressed

    is_safe = speeds.holds(drive.velocity, _speed_margin(drive)) & margin.isfinite()
    for end in course.position - course.pivot, braked:
        is_safe &= sets.walls.holds(end, course.tolerance)
    if not may_be_any(~is_kept):
        return wish, is_kept, ~is_safe

    target = wish
    if turns:
        along = braking.slopes(course.limited)[1]
        held = _held_back(course, sets.neighbours) / along
        aside = course.limited - held + sidestep * (_to_the_right(held, axes) - held)
        is_free = sets.neighbours.holds(course.wished, rounding) & ~is_pressed
        target = torch.where(is_free[:, None], wish, aside + sidestep * crowd.pressure / along)

    excess, normals = room.excess(braked), room.outward(braked)
    ahead = (normals @ (course.limited - backup)[..., None])[..., 0]
    pushes = ahead + (excess + margin[:, None]) / braking.slopes(backup)[0]
    pushes = torch.where(excess > rounding[:, None], pushes.relu(), 0)
    escape = course.limited - (pushes[:, None] @ normals)[:, 0]
    target = torch.where((pushes > 0).any(-1, keepdim=True), escape, target)

    room = intersection(room.shrunk(margin[:, None]).including(braked), sets.reach)
    w = project(target, backup, limits, room, braking)
    return torch.where(is_kept[:, None], wish, w), is_kept, ~is_safe


def _held_back(course: Course, neighbours: Convex) -> Tensor:
    """The part of the wished stopping offset that the neighbours do not allow."""
    wished, room = course.wished, neighbours.including(course.braked)
    # With this braking y(w) = w, so the offsets themselves are projected.
    return wished - project(wished, course.braked, Convex.whole(wished), room, Braking(1, AT_ONCE))


def _speed_margin(drive: Drive) -> Tensor:
    return drive.speed_margin + ROUNDINGS * drive.precision * drive.velocity.norm(dim=-1)


def _limits(drive: Drive, backup: Tensor) -> Convex:
    speeds = drive.speeds.placed(torch.zeros_like(backup)).shrunk(_speed_margin(drive)[:, None])
    return intersection(drive.inputs.placed(drive.idle, drive.gain), speeds).including(backup)


def _to_the_right(vectors: Tensor, axes: list[int]) -> Tensor:
    """A quarter turn in the plane of the first two `axes`. It is odd, so two that meet part."""
    turned, (first, second, *others) = torch.zeros_like(vectors), axes
    turned[:, first], turned[:, second] = vectors[:, second], -vectors[:, first]
    is_steep = turned.norm(dim=-1) < STEEP * vectors.norm(dim=-1)
    for axis in others:
        turned[:, first] += is_steep * vectors[:, axis]
    return turned
