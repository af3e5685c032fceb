"""For each particle, the next velocity w nearest to a target, with w ∈ limits and y(w) ∈ room.

This is Goldfarb and Idnani's dual active-set method. It starts at the target, and takes in the most
violated constraint while it keeps the multipliers of at most d active ones positive. A ball, or a
constraint on the stopping offset y, enters as its tangent half-space at the present point. The
method needs no feasible start, and its work grows with the few constraints that bind.

The result is exact for half-spaces on a linear y. Otherwise it is near the nearest, and it is
always checked: one that fails is drawn toward the backup velocity, which is known to be feasible.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.safety.braking import Braking
from torchslice.safety.convex import TINY, Convex, may_be_any, unit

# More pivots fall back on the backup less often. A device pays for all of them.
PIVOTS = 24
# Tangents cut into a ball by this share of its radius, so that a few of them reach its inside.
BITE = 1e-6
# The violation that counts as none, as a share of the speeds.
TOLERANCE = 1e-12
# A normal whose squared distance from the span of the active ones is below this lies in that span.
DEPENDENT = 1e-12
# The shares of the way from the backup to a result that failed, which are tried in turn.
RETREATS = (0.9999, 0.99, 0.9, 0.5)


def project(
    targets: Tensor, backups: Tensor, limits: Convex, room: Convex, braking: Braking
) -> Tensor:
    """The velocities `(P, d)`. Both sets must admit `backups`. A feasible target is kept."""
    count, dimension = targets.shape
    slots = torch.arange(dimension, device=targets.device)
    w, scale = targets, backups.norm(dim=-1) + 1e-3 * targets.norm(dim=-1).clamp_max(braking.shed)
    active, multipliers = w.new_zeros(count, dimension, dimension), torch.zeros_like(w)
    is_used = torch.zeros_like(w, dtype=torch.bool)
    # The constraint that is on its way in: its normal, its violation and its multiplier.
    normal, violation, multiplier = torch.zeros_like(w), w.new_zeros(count), w.new_zeros(count)
    is_entering = is_stuck = torch.zeros_like(violation, dtype=torch.bool)
    for _ in range(PIVOTS):
        is_violated, new_normal, new_violation = _most_violated(w, scale, limits, room, braking)
        is_moving = (is_entering | is_violated) & ~is_stuck
        if not may_be_any(is_moving):
            break
        normal = torch.where(is_entering[:, None], normal, new_normal)
        violation = torch.where(is_entering, violation, new_violation)
        multiplier = multiplier * is_entering

        gram = active @ active.mT + torch.diag_embed((~is_used).to(w.dtype))
        shares = torch.linalg.solve_ex(gram, active @ normal[..., None]).result[..., 0]
        direction = normal - (shares[:, None] @ active)[:, 0]
        square = direction.square().sum(-1)
        is_independent = (square > DEPENDENT) & ~is_used.all(-1)
        full = torch.where(is_independent, violation / square, torch.inf)
        ratios = torch.where(is_used & (shares > 0), multipliers / shares, torch.inf)
        partial, leaving = ratios.min(-1)
        length = torch.minimum(full, partial)
        is_stuck = is_stuck | (is_moving & ~length.isfinite())
        is_moving = is_moving & ~is_stuck
        length = torch.where(is_moving, length, 0)
        advance = length * is_independent
        w = torch.where(is_moving[:, None], w - advance[:, None] * direction, w)
        multipliers, multiplier = multipliers - length[:, None] * shares, multiplier + length
        violation = violation - advance * square

        is_entering = is_moving & (partial < full)
        vacancy = is_used.to(torch.uint8).argmin(-1)
        adds = (is_moving & ~is_entering)[:, None] & (slots == vacancy[:, None])
        is_used = (is_used | adds) & ~(is_entering[:, None] & (slots == leaving[:, None]))
        active = torch.where(adds[..., None], normal[:, None], active) * is_used[..., None]
        multipliers = torch.where(adds, multiplier[:, None], multipliers)

    result, fails = w, _most_violated(w, scale, limits, room, braking)[0]
    for share in RETREATS:
        if not may_be_any(fails):
            break
        result = torch.where(fails[:, None], backups + share * (w - backups), result)
        fails = _most_violated(result, scale, limits, room, braking)[0]
    return torch.where(fails[:, None], backups, result)


def _most_violated(
    w: Tensor, scale: Tensor, limits: Convex, room: Convex, braking: Braking
) -> tuple[Tensor, Tensor, Tensor]:
    """Whether any constraint is violated, and the unit normal and the violation of its tangent.

    The limits come first, so that y is linearized only at velocities that can be reached.
    """
    tolerance = TOLERANCE * (scale + w.norm(dim=-1))
    over, limit_normal, limit_depth = _worst(limits, w)
    beyond, room_normal, room_depth = _worst(room, braking.offset(w))
    gradient = braking.pulled_back(w, room_normal)
    slope = gradient.norm(dim=-1).clamp_min(TINY)
    is_over = ~(over <= tolerance)
    return (
        is_over | ~(beyond <= tolerance * braking.slopes(w)[1][:, 0]),
        torch.where(is_over[:, None], limit_normal, unit(gradient)),
        torch.where(is_over, limit_depth, room_depth / slope),
    )


def _worst(convex: Convex, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The largest excess, its normal, and how deep the tangent cuts."""
    excess = convex.excess(points)
    if not excess.shape[1]:
        none = points.new_zeros(len(points))
        return none, torch.zeros_like(points), none
    worst, index = excess.max(-1, keepdim=True)
    bites = torch.cat([torch.zeros_like(convex.bounds), BITE * convex.radii], -1)
    normals = convex.outward(points).take_along_dim(index[..., None], 1)
    return worst[:, 0], normals[:, 0], (worst + bites.gather(1, index))[:, 0]
