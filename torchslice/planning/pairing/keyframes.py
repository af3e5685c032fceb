"""Pairs particles with the goals of several keyframes, by block coordinate descent.

A keyframe that leaves states free ties the pairings before and after it together, which is optimal
transport with many marginals. For a linear plant a particle's energy is |z|², where

    z = z₀ + Σ over the keyframes of Dⱼ yⱼ

is affine in its goals yⱼ. With the other keyframes held, permuting the goals of one keyframe, or of
all from one on, is therefore an ordinary assignment under squared distance.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from itertools import takewhile

import torch
from torch import Tensor

from torchslice.control.boundary import widths
from torchslice.planning.plan import Plan, reordered
from torchslice.transport.assignment.matching import match
from torchslice.transport.assignment.representatives import take_rows

# The most passes over the keyframes, and the fraction of the energy that one must save.
_MOST_PASSES, _WORTHWHILE = 4, 1e-3


def pair_across_keyframes(plan: Plan) -> Plan:
    """Legs that were paired by their routes round obstacles stay as they are."""
    task, plant, frames = plan.task, plan.task.plant, list(plan.frames)
    count, spent = len(frames), torch.inf
    subsets = [range(j, j + 1) for j in range(count - 1)] + [range(j, count) for j in range(count)]
    # A permutation changes the leg that leads to its first keyframe, and the one after its last.
    routed = {j for j, frame in enumerate(frames) if frame.is_routed}
    subsets = [subset for subset in subsets if not routed & {subset.start, subset.stop}]
    paired = {j for j, frame in enumerate(frames) if frame.task.landing.is_paired}
    subsets = [subset for subset in subsets if paired.isdisjoint(subset)]

    values = plan.boundary_values.detach()
    whole = plant.displacements(task.starts, task.conditions, values).detach()
    # The displacements are affine, so unit values less none give each value's effect.
    units = torch.eye(values.shape[-1] + 1, values.shape[-1]).to(values)
    effects = plant.displacements(units.new_zeros(1, task.starts.shape[-1]), task.conditions, units)
    effects = (effects[:-1] - effects[-1]).detach().split(widths(task.conditions))
    for _ in range(_MOST_PASSES):
        if (energy := float(whole.square().sum())) > (1 - _WORTHWHILE) * spent:
            break
        spent = energy
        for subset in takewhile(lambda _: not task.count.is_late, subsets):
            task.count(1)
            own = torch.stack([frames[j].goals.detach() @ effects[j] for j in subset]).sum(0)
            rest = whole - own
            order = match(*_shared_part(-rest, own))
            traded = rest + take_rows(own, order)
            gains = traded.square().sum((-2, -1)) < whole.square().sum((-2, -1))
            order = order.where(
                gains[..., None], torch.arange(order.shape[-1], device=order.device)
            )
            whole = rest + take_rows(own, order)
            frames = [reordered(f, order) if j in subset else f for j, f in enumerate(frames)]
    task = copy(task)
    task.earlier = tuple(frames[:-1])
    earlier = torch.cat([each.goals for each in task.earlier], -1)
    task.system = plant.leg(task.starts, task.conditions, earlier)
    task.drifted = task.system.coast(task.starts)
    return replace(frames[-1], task=task)


def _shared_part(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Both clouds in the few directions in which both vary, which alone decide their pairing.

    Only the products x·y depend on the pairing. A truncated SVD writes those in few coordinates.
    """
    x, y = x - x.mean(-2, keepdim=True), y - y.mean(-2, keepdim=True)
    factors = torch.linalg.qr(x, mode="r").R, torch.linalg.qr(y, mode="r").R
    left, values, right = torch.linalg.svd(factors[0] @ factors[1].mT)
    rank = max(int((values > 1e-9 * values[..., :1]).sum(-1).max()), 1)
    weights = values[..., None, :rank].clamp_min(1e-300).rsqrt()
    return (
        x @ factors[1].mT @ right.mT[..., :rank] * weights,
        y @ factors[0].mT @ left[..., :rank] * weights,
    )
