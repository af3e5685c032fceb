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
        # This part is 0 for a disturbance that is constant within the step.
        uneven = surprises[:, 0] - surprises[:, 1] / 2
        return is_small & (uneven.norm(dim=-1) <= self._push / 4 + rounding)


def _gains(order: int) -> list[float]:
    return [1.0] if order == 1 else [(1 - _POLE) ** 2, (1 - _POLE) * (3 + _POLE) / 2]


@cache
def _bounds(order: int) -> tuple[float, float, float]:
    """The largest errors of position and velocity, and the largest K e, for h = δ = 1."""
    if order == 1:
        return 1.0, 0.0, 1.0
    gains = np.array(_gains(order))
    loop = np.array([[1.0, 1.0], [0.0, 1.0]]) - np.outer([0.5, 1.0], gains)
    # The columns are the two parts of a surprise that `explains` bounds.
    response, totals = np.array([[0.5, 0.25], [1.0, 0.0]]), np.zeros(4)
    readings = np.array([[1.0, 0.0], [1.0, 0.5], [0.0, 1.0], gains])
    for _ in range(200):
        totals += np.abs(readings @ response).sum(1)
        response = loop @ response
    # Within a step the error keeps to the hull of its Bézier points, but for the new disturbance.
    return float(max(totals[:2]) + 0.5), float(totals[2]), float(totals[3])
