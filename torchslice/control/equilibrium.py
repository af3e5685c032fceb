"""Equilibria of a plant, and the motion that stays in one.

An equilibrium is a state and a constant input with x⁺(x, u) = x, where x⁺ is the state after one
step. Some states are given. Gauss–Newton finds the others and the input, and where there are many
solutions its least-norm steps end at one that is near the first guess.

Before there is a plan, no step is known and the states may be no equilibrium. `holding_inputs` then
finds the trim: the least u that minimizes |f(x, u)| at a given x.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchslice.control.linalg import each_times
from torchslice.control.lqr import least_energy_gain
from torchslice.control.motion import Motion
from torchslice.control.nonlinear.linearization import row_jacobians
from torchslice.control.system import System
from torchslice.control.tracking.reference import Reference

_ITERATIONS = 8  # one solves a linear plant, and the rest are for a nonlinear one
# A trim may be many powers of ten from its first guess, and a step may only halve the distance.
_TRIM_ITERATIONS = 40


def equilibrium(reference: Reference, x: Tensor, u: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """From a first guess, at the end of a motion. Only the states that its goals leave free change.

    `units` are the states' sizes. The result may be no equilibrium, if there is none.
    """
    given, n, root = (
        reference.motion.boundary_conditions[-1].states,
        x.shape[-1],
        math.sqrt(reference.step),
    )
    is_free = x.new_tensor([state not in given for state in range(n)])
    for _ in range(_ITERATIONS):
        following, A, B = reference.last_hold(x, u)
        by_state = (A - torch.eye(n).to(A)) * (is_free * units)
        reach = torch.cat([by_state, B / root], -1) / units[:, None]
        softness = reach.new_full((), 1e-12) * reach.detach().square().max()
        gain = least_energy_gain(reach, reach @ reach.mT, softness)
        change = each_times(gain, (x - following) / units)
        x, u = x + change[..., :n] * units, u + change[..., n:] / root
    return x, u


def holding_inputs(f: Callable[[Tensor, Tensor], Tensor], x: Tensor, idle: Tensor) -> Tensor:
    """Each row's trim, roughly, or its `idle` input if that holds it no worse."""
    u = idle + 0.5  # At 0, a rotor's thrust has no slope.
    for _ in range(_TRIM_ITERATIONS):
        value, _, B = row_jacobians(f, x, u)
        wanted = B @ u[..., None] - value[..., None]
        u, before = (torch.linalg.pinv(B, rtol=1e-10) @ wanted)[..., 0].nan_to_num(0, 0, 0), u
        # Only a typical trim is wanted, so it is enough that most rows have settled.
        if ((u - before).norm(dim=-1) <= 1e-3 * u.norm(dim=-1) + 1e-12).double().mean() > 0.7:
            break
    return u.where(f(x, u).norm(dim=-1, keepdim=True) < f(x, idle).norm(dim=-1, keepdim=True), idle)


class HeldMotion(Motion):
    """The particles stay at `starts` under the constant input `held`."""

    def __init__(self, system: System, starts: Tensor, held: Tensor) -> None:
        super().__init__(system, starts)
        self.held = held

    def control(self, t: float) -> Tensor:
        return self.held

    def follow(self, times: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        power = self.held.square().sum(-1)
        return ((self.starts, power * duration) for duration in times.diff().tolist())
