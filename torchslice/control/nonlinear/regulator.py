"""The time-varying linear-quadratic regulator (LQR) about each particle's own motion.

The nonlinear plant under a held input is linearized along the plan, δx⁺ = A δx + B δu + d, where d
is what holding the input does in place of the planned one. The Riccati recursion then minimizes

    Σ δuᵀ R δu h + Σ over the boundary conditions of δxᵀ Q δx,

and the feedback is u = planned input − K (δx, 1). As for a linear plant, it aims at the boundary
values, and not at the path between them. R is 1, but for the solver's `input_weights`.
"""

from __future__ import annotations

from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice._core.times import clock_slack, hold_times
from torchslice.control.linalg import bordered
from torchslice.control.lqr import riccati_step
from torchslice.control.motion import Motion
from torchslice.control.tracking.reference import FixedSteps

# Missing a goal by a state's whole range costs this many times the plan's energy. An exact goal
# would ask for inputs far beyond where the linearization holds.
_COST_OF_A_MISS = 1e6


class _Schedule(NamedTuple):
    step: float | None
    edges: list[float]
    states: list[Tensor]  # of the motion
    inputs: list[Tensor]  # its mean over each hold
    gains: list[Tensor]  # on (error, 1)


class LinearizedTracker:
    """The feedback `(t, x, step)`. It makes its gains at the first call."""

    def __init__(self, motion: Motion) -> None:
        self.motion, self.system = motion, motion.system
        self._steps = FixedSteps(motion)
        self._schedule: _Schedule | None = None

    def __call__(self, t: float, x: Tensor, step: float | None) -> Tensor:
        # A shorter hold than the last is near enough, as at the end of a run or with jitter.
        held = self._schedule and self._schedule.step
        if self._schedule is None or (step != held and not (step and held and step < 1.1 * held)):
            self._schedule = self._prepare(step)
        _, edges, states, inputs, gains = self._schedule
        slack = clock_slack(edges[-1], step or self._steps.stride)
        k = min(bisect_right(edges, t + slack), len(inputs)) - 1
        state, planned = states[k], inputs[k]
        if t - edges[k] > slack:
            state = self._steps.follow(state, edges[k], t)[0]
        errors = self.system.state_error(x, state)
        if step is None:
            return self.motion.control(t) - (gains[k][..., :-1] @ errors[..., None])[..., 0]
        if t - edges[k] > slack:
            planned = self.motion.control(min(t + step / 2, edges[-1]))
        errors = torch.nn.functional.pad(errors, (0, 1), value=1.0)
        return planned - (gains[k] @ errors[..., None])[..., 0]

    @torch.no_grad()
    def _prepare(self, step: float | None) -> _Schedule:
        given = dict(self.motion.boundary_conditions)
        edges = hold_times(self.system.plan_start, step or self._steps.stride, list(given))[
            0
        ].tolist()
        states, inputs = [self.motion.starts.detach().double()], []
        for span in pairwise(edges):
            state, mean = self._steps.follow(states[-1], *span)
            states.append(state)
            inputs.append(mean)
        n, weights = states[0].shape[-1], _miss_weights(edges, states, inputs)
        cost, gains = states[0].new_zeros(n + 1, n + 1), []
        prices = self.system.trajectory_solver().input_weights(self.motion)
        prices = (torch.ones_like(inputs[0].flatten(0, -2)[0]) if prices is None else prices).diag()
        for k, (start, end) in reversed(list(enumerate(pairwise(edges)))):
            if end in given:
                is_given = weights.new_tensor([i in given[end] for i in range(n + 1)])
                cost = cost + (weights * is_given).diag_embed()
            reached, A, B = self._steps.hold(start, end, states[k], inputs[k])
            # The last column is what holding the input, in place of the planned one, does.
            A = bordered(A, (reached - states[k + 1])[..., None], corner=1.0)
            B = torch.nn.functional.pad(B, (0, 0, 0, 1))
            gain, cost = riccati_step(cost, A, B, (end - start) * prices)
            gains.append(gain)
        return _Schedule(step, edges, states, inputs, gains[::-1])


def _miss_weights(edges: list[float], states: list[Tensor], inputs: list[Tensor]) -> Tensor:
    """The weight on each state's squared miss, and a 0 for the constant: `(..., 1, n + 1)`."""
    path = torch.stack(states)
    ranges = (path.amax(0) - path.amin(0)).square().mean(-2, keepdim=True)
    ranges = torch.maximum(ranges, 1e-4 * ranges.amax(-1, keepdim=True))
    powers = torch.stack(inputs).square().sum(-1, keepdim=True).mean((0, -2)).unsqueeze(-2)
    # A swarm that stays at rest gives no scale, so its states count in their own units.
    weights = (powers * edges[-1] / ranges).where((ranges > 0) & (powers > 0), 1 / edges[-1])
    return torch.nn.functional.pad(_COST_OF_A_MISS * weights, (0, 1))
