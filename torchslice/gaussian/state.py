"""The unknowns of the Gaussian flow, and the error control of the solver that integrates them.

The unknowns are the gaps m − m₁ and Σ − Σ₁, which vanish at the target. A gain such as r²/D depends
on their ratios, so the error is measured relative to the gaps themselves. The usual mix of absolute
and relative tolerances would lose those ratios near the horizon.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice._core.pickling import Stored
from torchslice.gaussian.pair import Moments
from torchslice.gaussian.sphere import whitened

# A step's relative error. A tenth of it would take about 1.6 times the steps.
TOLERANCE = 5e-8
# The same after the last time asked for, where the state only serves to find the limit.
_LOOSEST_TOLERANCE = 1e-5
# A gap that has shrunk by this factor is rounding, and is no longer steered.
_ARRIVED = 1e-13
_TINY = 1e-300


class State(NamedTuple):
    """The law as its gaps to the target, so that r²/D keeps its digits as both vanish."""

    gap: Tensor  # m − m₁
    excess: Tensor  # Σ − Σ₁
    totals: Tensor  # ∫λ, ∫E|ż|² and ∫E|u|² along the last dimension


class Coordinates(Stored):
    """Packs a state as (S, ℓ, totals), with Σ − Σ₁ = exp(ℓ) S and |S| constant.

    The gaps decay exponentially, but S settles and ℓ is linear, so the solver's steps are long.
    The mean follows from ∫λ in closed form.
    """

    def __init__(self, start: Moments, goal: Moments, horizon: float) -> None:
        self._gap, self._target = start.mean - goal.mean, goal.covariance.detach()
        self._n = self._gap.shape[-1]
        self._factor = torch.linalg.cholesky(self._target)
        excess = (start.covariance - goal.covariance).flatten(-2)
        self.initial = torch.nn.functional.pad(excess, (0, 4))
        # The totals start at 0, so their errors are also measured against a typical size.
        spreads = (torch.linalg.cholesky(start.covariance) - self._factor).flatten(-2)
        energy = torch.cat([self._gap, spreads], -1).detach().square().sum(-1) / horizon + _TINY
        self._least_totals = 1e-2 * torch.stack([torch.ones_like(energy), energy, energy], -1)
        self._floor = _ARRIVED * self._size(self.unpacked(self.initial.detach())).clamp_max(1)

    def unpacked(self, packed: Tensor) -> State:
        shape, scale, totals = self._split(packed)
        return State(
            self._gap * (totals[..., :1] / -self._n).clamp_max(1).exp(), shape * scale, totals
        )

    def slope(self, packed: Tensor, covariance_rate: Tensor, total_rates: Tensor) -> Tensor:
        """The derivative of a packed state, from those of Σ and of the totals."""
        shape, scale, _ = self._split(packed)
        shape, change = shape.flatten(-2), (covariance_rate / scale).flatten(-2)
        # Any ℓ gives the same Σ, so its choice needs no gradient.
        with torch.no_grad():
            growth = (change * shape).sum(-1, True) / (shape.square().sum(-1, True) + _TINY)
        return torch.cat([change - growth * shape, growth, total_rates], -1)

    @torch.no_grad()
    def is_moving(self, packed: Tensor) -> Tensor:
        """False for a law that has arrived, where more gain would only make the equations stiff."""
        state = self.unpacked(packed)
        early = state.totals[..., 0] < -self._n * math.log(_ARRIVED)
        return early | (self._size(state) > self._floor)

    @torch.no_grad()
    def error_ratio(
        self, error: Tensor, start: Tensor, end: Tensor, moving: Tensor, slack: float
    ) -> Tensor:
        """A step's error over its allowance, which shrinks with the gaps and with Σ itself."""
        state, erred = self.unpacked(start), self.unpacked(start + error)
        errors = State(*(b - a for a, b in zip(state, erred, strict=True)))
        reached = self._split(end)[2]
        factor = torch.linalg.cholesky_ex(self._target + state.excess).L
        ratios = [
            self._size(errors) / (self._size(state) + _TINY) * moving,
            torch.linalg.matrix_norm(whitened(errors.excess, factor)),
            (errors.totals.abs() / (reached.abs() + self._least_totals)).amax(-1),
        ]
        tolerance = min(TOLERANCE * slack, _LOOSEST_TOLERANCE)
        # Modes decay at up to λ/n, and those that the state lacks still matter to its derivatives.
        # So ∫λ/n over a step is limited too, at most to 3.3, where Dormand–Prince turns unstable.
        spent = state.totals[..., 0] / self._n
        stride = (reached[..., 0] / self._n - spent) * moving / (0.5 + spent / 8).clamp_max(3.3)
        worst = torch.maximum(torch.stack(ratios).max() / tolerance, stride.abs().max() ** 5)
        return worst.nan_to_num(1e10, 1e10)

    def _split(self, packed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shape, log_scale, totals = packed.split([self._n**2, 1, 3], -1)
        # The clamp only tames a trial step that is about to be rejected.
        scale = log_scale.detach().clamp(-300, 50).exp()[..., None]
        return shape.unflatten(-1, (self._n, self._n)), scale, totals

    def _size(self, state: State) -> Tensor:
        """Both gaps together, in units of the target's spread."""
        gap = torch.linalg.solve_triangular(
            self._factor, state.gap.detach()[..., None], upper=False
        )
        return torch.linalg.matrix_norm(torch.cat([gap, whitened(state.excess, self._factor)], -1))
