"""The moment equations of a Gaussian law under the sliced feedback, solved by Dormand–Prince 5(4):

    ṁ = −λ (m − m₁)/n,        Σ̇ = λ (H(Σ) Σ + Σ H(Σ)).

∫λ and the two energies ∫E|ż|² and ∫E|u|² are integrated with them. The gain blows up like
1/(T − t), which would stall any solver at the horizon T. So time is changed to τ = −log(1 − t/T),
in which the rate λ·(T − t) is bounded and the horizon is τ = ∞. The solver stops at a large τ, and
`tails` gives what is left of each integral in closed form.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchslice._core.pickling import Stored, stored_tuple
from torchslice.control.integration import odeint
from torchslice.control.linear.dynamics import LinearDynamics
from torchslice.gaussian.field import GaussianDiscrepancy, from_gaps
from torchslice.gaussian.gain import BoundGain
from torchslice.gaussian.pair import Moments, matrix_of
from torchslice.gaussian.state import TOLERANCE, Coordinates, State
from torchslice.gaussian.tails import LEAST_DECAY, decay_rates, modal_decay
from torchslice.systems.integrator import Integrator

# A flow that needs more steps is refused as stiff. A higher limit only delays that.
_MOST_STEPS = 10_000


@stored_tuple
class _Knot(NamedTuple):
    """An accepted step: its time τ, its packed state, and the derivative there."""

    tau: float
    packed: Tensor
    slope: Tensor


class MomentEquations(Stored):
    """One solution of the moment equations, in normalized coordinates.

    torchdiffeq calls the object for the derivative in τ, and `callback_accept_step` after a step.
    """

    def __init__(
        self, start: Moments, goal: Moments, gain: BoundGain, system: LinearDynamics
    ) -> None:
        self.goal, self.gain, self.horizon, self.system = goal, gain, gain.horizon, system
        self._coordinates = Coordinates(start, goal, self.horizon)
        self._moving = torch.tensor(True, device="cpu")
        self._last_output = 0.0
        self(torch.zeros((), dtype=torch.float64, device="cpu"), self._coordinates.initial)
        self._knots = [self._evaluated]

    def solve(self, times: Tensor) -> State:
        """The states at `times`; at the horizon, their limit."""
        early = -torch.log((self.horizon - times[times < self.horizon]) / self.horizon)
        self._last_output = float(early[-1])
        if len(early) == len(times):
            return self._coordinates.unpacked(self._integrate(early))
        end = max(self.gain.asymptotic, self._last_output + 2)
        probes = early.new_tensor([end - 1, end])
        packed = self._integrate(torch.cat([early, probes]))
        parts = zip(
            self._coordinates.unpacked(packed[:-2]), self._limit(probes, packed[-2:]), strict=True
        )
        return State(*(torch.cat([path, limit[None]]) for path, limit in parts))

    def at(self, time: float) -> State:
        """The state at any time that was passed, by cubic Hermite interpolation."""
        tau = min(-math.log((self.horizon - time) / self.horizon), self._knots[-1].tau)
        index = bisect_left(self._knots, tau, 1, key=lambda knot: knot.tau)
        (start, before, leaving), (end, after, arriving) = self._knots[index - 1 : index + 1]
        done = (tau - start) / (end - start)
        bend = (end - start) * done * (1 - done) * ((1 - done) * leaving - done * arriving)
        return self._coordinates.unpacked(
            before + done**2 * (3 - 2 * done) * (after - before) + bend
        )

    def visited_covariances(self) -> Tensor:
        packed = torch.stack([knot.packed for knot in self._knots])
        return self.goal.covariance + self._coordinates.unpacked(packed).excess

    def field(self, state: State) -> GaussianDiscrepancy:
        return from_gaps(state.gap, state.excess, self.goal.covariance)

    def __call__(self, tau: Tensor, packed: Tensor) -> Tensor:
        time = self._time(tau)
        state = self._coordinates.unpacked(packed)
        field = self.field(state)
        gain, remaining = self.gain(time, field)
        rate = gain * remaining
        applied = rate * self._moving
        effort = applied.square() * (math.exp(tau.item()) / self.horizon)
        rates = [rate, effort * field.dissipation, effort * self._input_power(time, state, field)]
        stretch = applied[..., None, None] * field.matrix @ (self.goal.covariance + state.excess)
        slope = self._coordinates.slope(packed, stretch + stretch.mT, torch.stack(rates, -1))
        self._evaluated = _Knot(tau.item(), packed, slope)
        return slope

    def callback_accept_step(self, tau: Tensor, packed: Tensor, step: Tensor) -> None:
        # Dormand–Prince's last stage is the step's end.
        self._knots.append(self._evaluated)
        self._moving = self._moving & self._coordinates.is_moving(self._evaluated.packed)
        if len(self._knots) > _MOST_STEPS:
            raise ValueError(
                f"The Gaussian flow is too stiff: {_MOST_STEPS} steps reached only t = "
                f"{self._time(tau):.6g}. Standardize the coordinates, so "
                "that the covariances are better conditioned, or use a smaller gain."
            )

    def _time(self, tau: Tensor) -> float:
        return -self.horizon * math.expm1(-tau.item())

    def _input_power(self, time: float, state: State, field: GaussianDiscrepancy) -> Tensor:
        """E|u|² for a unit gain."""
        realizer = matrix_of(self.system.input_for, time, state.gap.shape[-1])
        linear, constant = realizer @ field.matrix, state.gap @ realizer.mT / state.gap.shape[-1]
        spread = linear @ (self.goal.covariance + state.excess) * linear
        return spread.sum((-2, -1)) + constant.square().sum(-1)

    def _limit(self, probes: Tensor, states: Tensor) -> State:
        """The state at the horizon, extrapolating each rate from two probes as an exponential."""
        earlier, last = (self(*pair)[..., -3:] for pair in zip(probes, states, strict=True))
        state = self._coordinates.unpacked(states[1])
        decay = decay_rates(earlier, last)
        field, first = self.field(state), self.field(self.at(0.0))
        steady = (decay[..., 0].abs() < LEAST_DECAY) & self._moving
        steady = steady & self.gain.ignores_the_law(self._time(probes[1]), field)
        exact = modal_decay(
            state, field.matrix, self.goal.covariance, last[..., 0], first.dissipation
        )
        # The energies' decay takes its value from the modes, and its gradient from the two probes.
        replaced = steady[..., None] & torch.tensor([False, True, True], device="cpu")
        decay = torch.where(replaced, exact[..., None] + (decay - decay.detach()), decay)
        diverges = decay < LEAST_DECAY
        tails = last / torch.where(diverges, math.inf, decay)
        totals = torch.where(diverges, math.inf, state.totals + tails)
        if (tails[..., 0] * self._moving).max() > 100 * TOLERANCE:
            state = self._spend(tails[..., 0], state)
        # Theorem 1: when ∫λ diverges, the limit is the target.
        left = ~diverges[..., :1]
        return State(state.gap * left, state.excess * left[..., None], totals)

    def _spend(self, gain_left: Tensor, state: State) -> State:
        """The state after a further ∫λ of `gain_left`.

        The law depends on λ only through its integral, so a constant gain for a unit time gives it.
        """
        start = Moments(self.goal.mean + state.gap, self.goal.covariance + state.excess)
        rest = MomentEquations(
            start, self.goal, BoundGain(lambda _: gain_left, 2.0), Integrator(2.0)
        )
        return State(
            *(part[-1] for part in rest.solve(torch.arange(2, dtype=torch.float64, device="cpu")))
        )

    def _integrate(self, taus: Tensor) -> Tensor:
        # A long stride over a quiet stretch could miss a change in the gain or in B.
        stops = np.r_[np.linspace(0, self.horizon, 9), self.system.corners]
        stops = np.unique(-np.log1p(-stops[stops < self.horizon] / self.horizon))
        options = {"norm": self._error_ratio, "first_step": 0.05, "max_step": 4.0, "step_t": stops}
        initial = self._knots[0].packed
        return odeint(self, initial, taus, rtol=0.0, atol=1.0, method="dopri5", options=options)

    def _error_ratio(self, error: Tensor) -> Tensor:
        tau, start, _ = self._knots[-1]
        # After the last time asked for, the state only serves to find the limit.
        slack = math.exp(max(tau - self._last_output, 0) / 2)
        return self._coordinates.error_ratio(
            error, start, self._evaluated.packed, self._moving, slack
        )
