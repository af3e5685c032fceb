"""The gains of a tracking controller: a discrete LQR, with offset-free rejection of a disturbance.

The error e from the plan obeys e⁺ = A e + B δu + w, for an unknown and nearly constant w.

LQR. The gain K minimizes Σ (rate · eᵀ S⁻¹ e + |δu|²) h. The diagonal S is that of the Gramian over
the time 1/rate. So, as in Bryson's rule, an error costs the energy that it takes to remove it in
that time. Errors then fall about like exp(−rate · t), in any units, unless a zero of the plant is
slower.

Offset-free control. The estimate ŵ is cancelled by moving the set point to the steady state

    (A − I) eₛ + B uₛ = −ŵ    with the least eₛ,    δu = uₛ − K (e − eₛ) = −K e − G ŵ.

A force gives eₛ = 0. A current that adds to a velocity is met by swimming against it.

The rate. Unless the user gives one, it is the highest at which the loop, with its observer, is
stable under two steps of delay, and at which an ordinary error does not saturate the input.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.control.linalg import growth_rate
from torchslice.control.linear.propagators.table import compose
from torchslice.control.lqr import least_energy_gain, riccati_step, steady_cost

# The observer's rate over the regulator's. A quicker one would learn a wind sooner, but pass on
# more of the sensor's noise and leave less room for delay.
_OBSERVER = 0.5
# In the steady state, how much cheaper an input is than an error, and the damping of the equation.
# Less damping would cancel more than 99 % of a current, but swing a slow vehicle round violently.
_CHEAP_INPUT, _DAMPING = 1e4, 1e-2
# The first rate that is tried, times the step, and the factor between tries.
_FASTEST, _SLOWER = 0.3, 0.85
# A rate is lowered if the slowest error falls at less than this fraction of it.
_USEFUL = 0.25
# Gains are tuned on about this many of the linearizations.
_PROBES = 24


class Gains(NamedTuple):
    """δu = −K e − G ŵ, with K and G `(..., m, n)`. ŵ takes this share of each new error."""

    K: Tensor
    G: Tensor
    learning: float


class Design:
    """For one rate and one hold. `A` and `B` are some linearizations `(P, n, ·)` on the CPU.

    `weights` are those of the squared inputs in the cost, which are otherwise 1.

    Attributes:
        units: The square root of S, `(n,)`, in which the states are measured.
    """

    def __init__(
        self, A: Tensor, B: Tensor, step: float, rate: float, weights: Tensor | None = None
    ) -> None:
        self._input_units = B.new_ones(B.shape[-1]) if weights is None else weights.to(B).rsqrt()
        self.step, self.rate, self._probes = step, rate, (A, B)
        self._learning = -math.expm1(-_OBSERVER * rate * step)
        B = B * self._input_units
        # Growth is taken out, since it would make an unstable state look free to move.
        spectral_radii = torch.linalg.eigvals(A).abs().amax(-1).clamp_min(1)
        span, holds = (A / spectral_radii[:, None, None], B @ B.mT / step), 1
        wanted = max(1 / (rate * step), A.shape[-1] - B.shape[-1] + 1)
        shorter = span
        while holds < max(wanted, 2):
            shorter, span, holds = span, compose(span, span), 2 * holds
        short, long = (each[1].diagonal(0, -2, -1).mean(0) for each in (shorter, span))
        # Between two doublings the Gramian follows a power of the time.
        sizes = long * (short / long).where(short > 0, 1) ** math.log2(holds / wanted)
        self.units = sizes.where(sizes > 0, 1).sqrt()

    def steady(self, A: Tensor, B: Tensor) -> Gains:
        """The gains of plants that stay as they are."""
        A, B = self.scaled(A, B)
        return self._gains(A, B, self._riccati(self._steady_cost(A, B), A, B)[0])

    def scheduled(self, A: Tensor, B: Tensor, holds: int, last: tuple[Tensor, Tensor]) -> Gains:
        """The gains `(S, ...)` of plants that last `holds` holds each, before `last` stays."""
        cost, gains = self._steady_cost(*self.scaled(*last)), []
        A, B = self.scaled(A, B)
        for k in reversed(range(len(A))):
            for _ in range(holds):
                gain, cost = self._riccati(cost, A[k], B[k])
            gains.append(gain)
        return self._gains(A, B, torch.stack(gains[::-1]))

    def stands_delay(self, steps: int) -> bool:
        """Whether the loop is stable when each input acts so many steps late."""
        gains = self.steady(*self._probes)
        prompt, late = (self._growth(gains, delay) for delay in (0, steps))
        # A mode that no input reaches is no fault of the delay.
        return bool((late <= prompt.clamp_min(1) + 1e-6).all())

    def is_in_vain(self) -> bool:
        """Whether errors fall far more slowly than the rate, so that lower gains would do as well.

        A cart cannot move quicker than its pole can tip, for instance, whatever the gains.
        """
        A, B = self._probes
        radii = torch.linalg.eigvals(A - B @ self.steady(A, B).K).abs()
        slowest = radii.where(radii < 1 - 1e-9, 0).amax(-1).median()
        return bool(-slowest.log() < _USEFUL * self.rate * self.step)

    def scaled(self, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
        """For states in `units`, and an input whose square is the energy of its hold."""
        units = self.units.to(A)
        B = B * self._input_units.to(B)
        return A * units / units[:, None], B / (units[:, None] * math.sqrt(self.step))

    def _state_cost(self, A: Tensor) -> Tensor:
        return self.rate * self.step * torch.eye(A.shape[-1]).to(A)

    def _riccati(self, cost: Tensor, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
        gain, cost = riccati_step(cost, A, B, torch.eye(B.shape[-1]).to(B))
        return gain, cost + self._state_cost(A)

    def _steady_cost(self, A: Tensor, B: Tensor) -> Tensor:
        return steady_cost(A, B, self._state_cost(A))

    def _gains(self, A: Tensor, B: Tensor, K: Tensor) -> Gains:
        """From the scaled matrices to the gains in the plant's own units."""
        n, pace = A.shape[-1], self.rate * self.step
        freedom = math.sqrt(_CHEAP_INPUT * pace)
        reach = torch.cat([A - torch.eye(n).to(A), freedom * B], -1)
        damping = reach.new_full((), _DAMPING * pace**2)
        of_state, of_input = least_energy_gain(reach, reach @ reach.mT, damping).split(
            [n, B.shape[-1]], -2
        )
        unscale = self._input_units.to(A)[:, None] / (self.units.to(A) * math.sqrt(self.step))
        return Gains(K * unscale, (K @ of_state + freedom * of_input) * unscale, self._learning)

    def _growth(self, gains: Gains, delay: int) -> Tensor:
        """The spectral radius of the loop of e, ŵ, the prediction and the delayed inputs."""
        A, B = self._probes
        n, m = B.shape[-2:]
        units = torch.cat([self.units.repeat(3), B.new_ones(m * delay)])
        state = units.diag().expand(len(A), -1, -1)
        error, estimate, predicted, *waiting = state.split([n, n, n, *[m] * delay], -2)
        estimate = estimate + gains.learning * (error - predicted - estimate)
        latest = -gains.K @ error - gains.G @ estimate
        inputs = [*waiting, latest]
        following = [A @ error + B @ inputs[0], estimate, A @ error + B @ latest, *inputs[1:]]
        loop = torch.cat(following, -2)
        return torch.linalg.eigvals(loop / units[:, None]).abs().amax(-1)


def probes(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """A few of the linearizations, from all times and particles, on the CPU."""
    A, B = A.reshape(-1, *A.shape[-2:]), B.reshape(-1, *B.shape[-2:])
    rows = torch.linspace(0, len(A) - 1, min(_PROBES, len(A)), device="cpu").long().to(A.device)
    return A[rows].cpu(), B[rows].cpu()


def tuned(
    A: Tensor,
    B: Tensor,
    step: float,
    rates: tuple[float, float],
    saturates: Callable[[Tensor], bool],
    weights: Tensor | None = None,
) -> Design:
    """The quickest design that stands two steps of delay, and whose gains K do not `saturate`.

    `rates` are the lowest to which saturation may bring it, and the highest that is wanted.
    """
    lowest, highest = rates
    rate = min(_FASTEST / step, highest)
    # Much below its own growth, the gains of an unstable plant no longer fall with the rate.
    floor = min(rate, max(1e-2 * rate, float(growth_rate(A).max().log()) / step / 30))
    while True:
        design = Design(A, B, step, rate, weights)
        is_gentle = rate <= lowest or not (saturates(design.steady(A, B).K) or design.is_in_vain())
        if is_gentle and (rate <= floor or design.stands_delay(2)):
            return design
        rate *= _SLOWER
