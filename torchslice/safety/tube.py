"""Tube control: a disturbed particle stays within a fixed distance of an undisturbed twin.

The filter keeps the twin z safe, with the constraints tightened by that distance. The real input is
the twin's less K e, where e = x − z, so that

    e⁺ = (A − B K) e + d,        d = what the disturbance did in this step.

The sums of the impulse responses bound the error of the position, that of the velocity, and K e. An
input that passes unchanged defines the twin's input, so the twin follows the particle until the
filter steps in. Without a twin, a steady push would carry a braking particle on at every step.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# The double pole of the error, for a plant driven by acceleration. A lower one narrows the tube,
# and takes more of the input away from braking.
_POLE = 0.6


class Tube(NamedTuple):
    """The tube of a plant of order 1 or 2, for a step h and a disturbance of its rate of size δ.

    States and errors are `(P, order, d)`, with each velocity multiplied by h.
    """

    order: int
    step: float
    disturbance: float

    @property
    def position_error(self) -> float:
        return _bounds(self.order)[0] * self._push

    @property
    def speed_error(self) -> float:
        return _bounds(self.order)[1] * self._push / self.step

    @property
    def reserve(self) -> float:
        """The most that `feedback` can be."""
        return _bounds(self.order)[2] * self.disturbance

    @property
    def _push(self) -> float:
        return self.disturbance * self.step**self.order

    def feedback(self, errors: Tensor) -> Tensor:
        """K e, as a velocity or an acceleration."""
        terms = zip(_gains(self.order), errors.unbind(1), strict=True)
        return torch.stack([gain * part for gain, part in terms]).sum(0) / self.step**self.order

    def advanced(self, states: Tensor, rates: Tensor) -> Tensor:
        """The states after a step with this velocity or acceleration."""
        change = rates * self.step**self.order
        if self.order == 1:
            return states + change[:, None]
        position, travel = states.unbind(1)
        return torch.stack([position + travel + change / 2, travel + change], 1)

    def explains(self, surprises: Tensor, rounding: Tensor) -> Tensor:
        """Whether a disturbance within the bound can have moved the states by `surprises`."""
        is_small = surprises[:, -1].norm(dim=-1) <= self._push + rounding
        if self.order == 1:
            return is_small
        # This is b of `_bounds`, which is 0 for a disturbance that is constant within the step.
        uneven = surprises[:, 0] - surprises[:, 1] / 2
        return is_small & (uneven.norm(dim=-1) <= self._push / 4 + rounding)


def _gains(order: int) -> list[float]:
    return [1.0] if order == 1 else [(1 - _POLE) ** 2, (1 - _POLE) * (3 + _POLE) / 2]


@cache
def _bounds(order: int) -> tuple[float, float, float]:
    """The largest errors of position and velocity, and the largest K e, for h = δ = 1.

    Over one step, a disturbance d(s) with |d| ≤ 1 adds a = ∫ d ds to the velocity, and
    ∫ (1 − s) d ds = a/2 + b to the position, where b = ∫ (1/2 − s) d ds. So |a| ≤ 1, and
    |b| ≤ ∫ |1/2 − s| ds = 1/4. Any linear reading of the error is then at most the sum, over all
    past steps, of its absolute responses to the largest a and the largest b.
    """
    if order == 1:
        return 1.0, 0.0, 1.0
    gains = np.array(_gains(order))
    loop = np.array([[1.0, 1.0], [0.0, 1.0]]) - np.outer([0.5, 1.0], gains)
    # The rows are the errors of position and velocity. The columns answer a = 1 and b = 1/4.
    response, totals = np.array([[0.5, 0.25], [1.0, 0.0]]), np.zeros(4)
    # These read the position, the position half a step's coasting later, the velocity and K e.
    readings = np.array([[1.0, 0.0], [1.0, 0.5], [0.0, 1.0], gains])
    for _ in range(200):
        totals += np.abs(readings @ response).sum(1)
        response = loop @ response
    position, coasted, velocity, feedback = totals.tolist()
    # Without a new disturbance, the error within a step is a parabola. It keeps to the hull of its
    # Bézier points, which are `position` at the ends and `coasted` between them. The new
    # disturbance adds at most ∫ (1 − s) ds = 1/2.
    return max(position, coasted) + 0.5, velocity, feedback
