"""The forward pass of a descent: try a change of the input under feedback, as iLQR does.

An open-loop trial of an unstable or oscillating plant soon leaves the linear prediction, so a line
search could take only short steps. Here each input is corrected by the minimum-energy LQR gain of
the last linearization, which holds the predicted boundary values on course.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchslice.control.linalg import each_times
from torchslice.control.lqr import least_energy_gain
from torchslice.control.nonlinear.transcription import Shooting, by_knot


class Trial(NamedTuple):
    """A rollout's `Adjoints` in the shooting's units, with the miss in place of the values."""

    coefficients: Tensor
    residual: Tensor  # (R, p)
    jacobian: Tensor  # (R, p, coefficients)
    states: Tensor  # (R, K, n), at the start of each piece
    of_states: Tensor  # (R, K, p, n)
    of_inputs: Tensor  # (R, K, p, 2 m), at the two ends of each piece

    def rows(self, rows: Tensor) -> Trial:
        return Trial(*(each[rows] for each in self))

    def put(self, rows: Tensor, other: Trial) -> None:
        for whole, part in zip(self, other, strict=True):
            whole[rows] = part


class _Feedback:
    """Spreads the miss that a trial is heading for over the inputs still to come."""

    def __init__(self, shooting: Shooting, guide: Trial, step: Tensor, weight: Tensor) -> None:
        changes = shooting.at_knots(step).movedim(0, 1)
        effects = each_times(guide.of_inputs, torch.cat([changes[:, :-1], changes[:, 1:]], -1))
        self.guide, self.expected = guide, effects.cumsum(1) - effects
        spans = np.diff(shooting.knots)
        widths = torch.from_numpy(spans + np.r_[spans[1:], 0]).to(step)[:, None, None] / 2
        shares = shooting.shares.to(step)
        reach = by_knot(guide.of_inputs)[:, 1:] * shares
        gramians = (reach @ reach.mT / widths).flip(1).cumsum(1).flip(1)
        softness = 1 / weight[:, None, None, None]
        self.gains = -least_energy_gain(reach * shares / widths, gramians, softness)
        self.latest = torch.zeros_like(changes[:, 0])

    def correction(self, piece: int, x: Tensor) -> Tensor:
        """To the input at the end of a piece, from the states at its start."""
        guide, count = self.guide, self.latest.shape[-1]
        heading = each_times(guide.of_states[:, piece], x - guide.states[:, piece])
        heading += each_times(guide.of_inputs[:, piece, :, :count], self.latest)
        self.latest = each_times(self.gains[:, piece], heading - self.expected[:, piece])
        return self.latest


@torch.no_grad()
def attempt(
    shooting: Shooting,
    starts: Tensor,
    values: Tensor,
    coefficients: Tensor,
    guide: Trial | None = None,
    weight: Tensor | None = None,
) -> Trial:
    """Apply `coefficients`, or keep to what `guide` predicts of them at this `weight` on a miss."""
    correction = None
    if guide is not None and weight is not None:
        correction = _Feedback(
            shooting, guide, coefficients - guide.coefficients, weight
        ).correction
    found, units = shooting.linearize(starts, coefficients, correction), shooting.units[:, None]
    return Trial(
        found.coefficients,
        (found.values - values) / shooting.units,
        found.jacobian / units,
        found.states,
        found.of_states / units,
        found.of_inputs / units,
    )
