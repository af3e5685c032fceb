"""The Kalman filter, with one estimate for each particle.

Between readings y = C x + N(0, R), the estimate follows the plant under the input that was held,
and its error has the covariance P:

    P ← Φ P Φᵀ + σ² W,    K = P Cᵀ (C P Cᵀ + R)⁻¹,    x̂ ← x̂ + K (y − C x̂),    P ← (I − K C) P.

For a linear plant all particles share P. For any other, Φ is the Jacobian at each estimate, which
is the extended Kalman filter. The state may be joined by an offset of the input that drifts as a
random walk, so that a steady wind leaves no bias in the estimate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchslice._core.devices import send
from torchslice._core.pickling import Stored
from torchslice.control import linalg
from torchslice.control.linear.held import HeldPlant, Hold
from torchslice.control.lqr import riccati_step
from torchslice.control.motion import Motion
from torchslice.control.nonlinear.angles import wrap
from torchslice.control.tracking.reference import FixedSteps


class LinearizedPlant(Stored):
    """What `HeldPlant` is to a linear plant, for the plant of any motion."""

    period = None

    def __init__(self, motion: Motion) -> None:
        self.motion, self.horizon = motion, motion.system.horizon

    def advance(self, start: float, end: float, x: Tensor, u: Tensor) -> tuple[Tensor, Hold]:
        x, A, B = FixedSteps(self.motion).hold(start, end, x, u)
        return x, Hold(A, B, B @ B.mT / (end - start))


def corrected(covariance: Tensor, C: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor]:
    """K, and P after a reading. This is the dual of a step of LQR."""
    C, R = send(C, covariance.device), send(deviations.square().diag(), covariance.device)
    identity = torch.eye(C.shape[-1], dtype=C.dtype, device=C.device)
    gain, after = riccati_step(covariance, identity, C.mT, R)
    return gain.mT, linalg.symmetrized(after)


def predicted(covariance: Tensor, hold: Hold, noise: float) -> Tensor:
    return hold.transition @ covariance @ hold.transition.mT + noise**2 * hold.gramian


def error_covariances(
    plant: HeldPlant, times: Sequence[float], C: Tensor, deviations: Tensor, noise: float
) -> tuple[Tensor, Tensor]:
    """P before and after the reading at each of `times`, from a known start."""
    zero = C.new_zeros(C.shape[1], C.shape[1])
    before, after = [zero], [zero]
    for start, end in pairwise(times):
        before.append(predicted(after[-1], plant.matrices(start, end)[0], noise))
        after.append(corrected(before[-1], C, deviations)[1])
    return torch.stack(before), torch.stack(after)


def unobserved_states(transitions: Sequence[Tensor], C: Tensor) -> list[int]:
    """The states that readings between these steps cannot pin down, for some particle.

    They span the null space of the observability Gramian, Σ Φᵀ Cᵀ C Φ.
    """
    flow = torch.eye(C.shape[1]).to(C)
    gramian: Any = 0
    for transition in [flow, *transitions]:
        # Each reading counts alike, so that a growing mode does not hide the others.
        flow = transition.cpu() @ flow
        flow = flow / flow.norm(dim=(-2, -1), keepdim=True).clamp_min(1e-300)
        rows = normalize(C @ flow, dim=-1, eps=1e-300)
        gramian = gramian + rows.mT @ rows
    return linalg.null_coordinates(gramian) if gramian.isfinite().all() else []


class KalmanFilter(Stored):
    """The filter of one flight, which began at known states.

    Args:
        noise: σ.
        wander: How fast the input's offset drifts, as a deviation after unit time.
        angles: The states that are equal modulo 2π. A reading of one alone may be wrapped.
    """

    def __init__(
        self,
        plant: HeldPlant | LinearizedPlant,
        C: Tensor,
        deviations: Tensor,
        noise: float,
        wander: float = 0.0,
        angles: Sequence[int] = (),
    ) -> None:
        self.plant, self.C, self.deviations = plant, C, deviations
        self.noise, self.wander = noise, wander
        is_single = C.abs().sum(1) == 1
        self._wrapped = [
            row
            for row in range(len(C))
            if is_single[row] and (C[row, list(angles)].abs() == 1).any()
        ]

    def start(self, t: float, x: Tensor, inputs: int) -> None:
        extra = inputs if self.wander else 0
        self.time, self._state = t, pad(x.detach().double(), (0, extra))
        self._covariance = self.C.new_zeros(2 * [x.shape[-1] + extra])

    def take_over(self, earlier: KalmanFilter) -> None:
        """Go on from another's estimate. Only one of the two may have an offset of the input."""
        extra = self._state.shape[-1] - earlier._state.shape[-1]
        self.time, self._state = earlier.time, pad(earlier._state, (0, extra))
        self._covariance = pad(earlier._covariance, (0, extra, 0, extra))

    @property
    def estimate(self) -> Tensor:
        return self._state[..., : self.C.shape[1]]

    def update(self, t: float, u: Tensor, readings: Tensor) -> None:
        """Go on to the time `t` under the input `u`, and take in the readings made then."""
        plant, self._state = self.plant, self._state.to(readings.device)
        count = max(math.ceil((t - self.time) / (plant.period or plant.horizon) - 1e-3), 1)
        for start, end in pairwise(np.linspace(self.time, t, count + 1).tolist()):
            # After the horizon, the plant is taken to stay as it was just before it.
            late = max(end - plant.horizon, 0.0)
            self._predict(max(start - late, 0.0), end - late, u.double())
        C = pad(self.C, (0, self._state.shape[-1] - self.C.shape[1]))
        gain, self._covariance = corrected(self._covariance, C, self.deviations)
        surprise = wrap(readings - linalg.apply(C, self._state), self._wrapped)
        times = linalg.each_times if gain.ndim > 2 else linalg.apply
        self.time, self._state = t, self._state + times(gain, surprise)

    def _predict(self, start: float, end: float, u: Tensor) -> None:
        x, offset = self._state.tensor_split([self.C.shape[1]], -1)
        x, hold = self.plant.advance(start, end, x, u + offset if self.wander else u)
        if extra := offset.shape[-1]:
            joint = linalg.bordered(hold.transition, hold.push, corner=1.0)
            walk = (end - start) * (self.wander / self.noise) ** 2
            hold = Hold(joint, hold.push, linalg.bordered(hold.gramian, 0 * hold.push, walk))
        covariance = send(self._covariance, hold.transition.device)
        self._covariance = predicted(covariance, hold, self.noise)
        self._state = torch.cat([x, offset], -1) if extra else x
