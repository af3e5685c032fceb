"""The plant along a planned motion, under inputs that are held for a step.

A tracking controller needs the planned state at any time, and the linearization of one hold,

    δx⁺ = A δx + B δu.

`linear.reference` has both in closed form. For any other plant, they come from fixed steps of the
classical Runge–Kutta method, and from automatic differentiation of those steps.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchslice.control.integration import runge_kutta
from torchslice.control.motion import Motion
from torchslice.control.nonlinear.linearization import row_jacobians

_FEWEST_STEPS = 256  # of integration; more would follow the plan more closely, and start slower
# The most times at which the plant is linearized. Beyond it, neighbouring holds share one model.
_MOST_SAMPLES = 2048


class FixedSteps:
    """Integrates a motion's plant in steps of at most `stride`."""

    def __init__(self, motion: Motion) -> None:
        self.motion, self.system = motion, motion.system
        self._corners = sorted(set(motion.breakpoints))
        steps = 0 if motion.shooting is None else 4 * len(motion.shooting.times)
        self.stride = self.system.horizon / max(steps, _FEWEST_STEPS)

    def follow(self, x: Tensor, start: float, end: float) -> tuple[Tensor, Tensor]:
        """The motion's state at `end`, and its mean input on the way."""
        inner = [corner for corner in self._corners if start < corner < end]
        total: Tensor | float = 0.0
        for first, last in pairwise(sorted({*self._cuts(start, end), *inner})):
            times = first, (first + last) / 2, math.nextafter(last, 0)
            u = [self.motion.control(t) for t in times]
            x = runge_kutta(self.system.velocity, first, last, x, u)
            total = total + (u[0] + 4 * u[1] + u[2]) * ((last - first) / 6)
        return x, torch.as_tensor(total) / (end - start)

    def hold(self, start: float, end: float, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The state at `end` under a held input, and its Jacobians A and B."""
        return row_jacobians(partial(self._held, start, end), x, u)

    def _held(self, start: float, end: float, x: Tensor, u: Tensor) -> Tensor:
        for first, last in pairwise(self._cuts(start, end)):
            x = runge_kutta(self.system.velocity, first, last, x, [u, u, u])
        return x

    def _cuts(self, start: float, end: float) -> list[float]:
        count = max(math.ceil((end - start) / self.stride - 1e-6), 1)
        return np.linspace(start, end, count + 1).tolist()


class Reference:
    """For any plant that can be differentiated.

    Attributes:
        times: The starts of every `holds`-th hold, at which the plant is linearized.
        A, B: At those times, `(S, ..., n, ·)`, with a matrix for each particle or one for all.
    """

    A: Tensor
    B: Tensor

    def __init__(self, motion: Motion, step: float) -> None:
        self.motion, self.step, self.horizon = motion, step, motion.system.horizon
        count = max(math.ceil((self.horizon - motion.system.plan_start) / step - 1e-6), 1)
        self.holds = math.ceil(count / _MOST_SAMPLES)
        self.times = (motion.system.plan_start + step * np.arange(0, count, self.holds)).tolist()
        self._linearize()

    def state(self, t: float) -> Tensor:
        """The planned states."""
        k = min(bisect_right(self._edges, t), len(self.times)) - 1
        start, end = self._edges[k : k + 2]
        return self._states[k].lerp(self._states[k + 1], (t - start) / (end - start))

    def last_hold(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """x⁺, A and B of the hold that ends at the horizon, which stands for all later ones."""
        return self._steps.hold(*self._span(self.horizon), x, u)

    def _span(self, t: float) -> tuple[float, float]:
        """The hold from `t`, moved back if it would pass the horizon."""
        end = min(t + self.step, self.horizon)
        return max(end - self.step, 0.0), end

    def _linearize(self) -> None:
        self._steps, self._edges = FixedSteps(self.motion), [*self.times, self.horizon]
        self._states, matrices = [self.motion.starts.detach().double()], []
        for start, end in pairwise(self._edges):
            state, mean = self._steps.follow(self._states[-1], start, end)
            matrices.append(self._steps.hold(*self._span(start), self._states[-1], mean)[1:])
            self._states.append(state)
        self.A, self.B = map(torch.stack, zip(*matrices, strict=True))
