"""A policy that takes a sensor's readings in place of states."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchslice._core.checks import check_positive
from torchslice._core.times import as_times, clock_slack
from torchslice.control.kalman import KalmanFilter, LinearizedPlant, predicted, unobserved_states
from torchslice.control.linear.dynamics import LinearDynamics
from torchslice.control.linear.held import HeldPlant, Hold
from torchslice.control.motion import Motion
from torchslice.laws.arrays import as_points
from torchslice.rollouts.policies import GoalPolicy, Policy, TrackingPolicy
from torchslice.slicing.verdict import warn_user
from torchslice.systems.sensor import Sensor, check_sensor

# With no `noise`, a plan's filter trusts its model for this share of the flight. A shorter time
# would follow gusts sooner, and pass more of the sensor's noise to the input.
_TRUSTED_SHARE = 1 / 16
_WANDER = 0.5  # the input's offset drifts by this share of the noise within that time
_UNSATURATED = 3  # deviations of the estimate; more would give calmer inputs, and slower tracking
_OBSERVED_STEPS = 37  # a prime, so that few oscillations look still between them


class SensedPolicy(Policy):
    """Gives another policy a Kalman filter's estimates. Call it once for each reading, in order.

    The first call is at the start, where each particle is taken to be at its row of the source. A
    time that is earlier than the last begins a new flight. The other policy's attributes, such as
    `goal` and `converged`, are also this one's.
    """

    def __init__(self, inner: Policy, starts: Tensor, kalman: KalmanFilter) -> None:
        super().__init__(as_times(inner.times), starts, inner.inputs)
        self.inner, self.starts, self.filter = inner, starts.detach(), kalman
        self.columns = inner.columns
        self.reset()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    @property
    def estimate(self) -> Tensor:
        """The states that the filter believed in at the last call, `(..., N, n)`."""
        return self.filter.estimate.to(self.starts.dtype)

    def reset(self, starts: Any = None) -> None:
        """Forget the flight so far. The next one begins at `starts`, if they are given."""
        if starts is not None:
            self.starts = self.inner.states(starts, "starts").detach()
            self.shape = self.starts.shape
        self.inner.reset()
        self.filter.start(self.times[0], self.starts, self.inputs)
        self._held: Tensor | None = None

    def take_over(self, earlier: SensedPolicy) -> None:
        """Go on from what another policy's filter has learnt."""
        if earlier._held is not None:
            self.filter.take_over(earlier.filter)
            self._held = earlier._held

    def _given(self, x: Any) -> Tensor:
        readings, shape = as_points(x, "The readings"), (*self.shape[:-1], len(self.filter.C))
        if readings.shape != shape:
            raise ValueError(
                f"With a sensor, a policy takes every particle's readings, {shape}, and not its "
                f"states. Got {tuple(readings.shape)}."
            )
        return self._read(readings, "The readings", shape[-1])

    def _act(self, t: float, points: Tensor, step: float | None, applied: Tensor | None) -> Tensor:
        if period := self.filter.plant.period:
            t = period * round(t / period)  # The plant has states only at its steps.
        slack = clock_slack(self.times[-1], step or math.inf)
        if t < self.filter.time - slack:
            self.reset()
        if t > self.filter.time + slack:
            if (held := self._held if applied is None else applied) is None:
                raise ValueError(
                    f"A policy with a sensor must first be called at t = {self.times[0]:g}, where "
                    f"it knows the states, got t = {t:g}. Call it at every reading from then on."
                )
            self.filter.update(t, held, points)
        u = self.inner(t, self.filter.estimate.to(points.device), step=step, applied=applied)
        self._held, self.times = u.detach().clone(), self.inner.times
        return u.to(points.dtype)


def with_sensor(policy: GoalPolicy, sensor: Any, noise: Any) -> Policy:
    """The policy of a plan behind a filter, if there is a sensor."""
    motion = policy.motion
    check_sensor(sensor, motion.starts.shape[-1])
    if sensor is None:
        if noise is not None:
            raise ValueError("noise= tunes a sensor's filter. Pass sensor= too, or leave it out.")
        return policy
    system = motion.system
    plant: HeldPlant | LinearizedPlant = LinearizedPlant(motion)
    if isinstance(system, LinearDynamics):
        plant = HeldPlant(system.matrices(motion.starts.shape[-1]))
    step, holds = _holds(plant, motion)
    if unseen := unobserved_states([each.transition for each in holds], sensor.C):
        warn_user(
            f"The sensor cannot observe the states {unseen}, so the policy knows them only from "
            "its model, and their errors can grow without bound. Add a row to C that reads them."
        )
    trusted = max(_TRUSTED_SHARE * (system.horizon - system.plan_start), 4 * (plant.period or 0))
    spreads = _spreads(step, holds, trusted)
    matched = _matched_noise(spreads, sensor)
    noise = matched if noise is None else check_positive(noise, "noise")
    if isinstance(policy, TrackingPolicy):
        policy.expect(_UNSATURATED * min(noise, matched) * spreads.mean(0).diagonal().sqrt())
    angles = getattr(system, "angles", ())
    kalman = KalmanFilter(plant, sensor.C, sensor.noise, noise, _WANDER * noise / trusted, angles)
    return SensedPolicy(policy, motion.starts, kalman)


@torch.no_grad()
def _holds(plant: HeldPlant | LinearizedPlant, motion: Motion) -> tuple[float, list[Hold]]:
    """The length of equal steps that cover the plan, and the plant's matrices over each."""
    start, end = motion.system.plan_start, motion.system.horizon
    count = round((end - start) / plant.period) if plant.period else _OBSERVED_STEPS
    spans = list(
        pairwise(torch.linspace(start, end, count + 1, dtype=torch.float64, device="cpu").tolist())
    )
    if isinstance(plant, HeldPlant):
        holds = [plant.matrices(*each)[0] for each in spans]
    else:
        holds = [plant.advance(s, t, motion.state(s), motion.control(s))[1] for s, t in spans]
    return spans[0][1] - start, holds


def _spreads(step: float, holds: list[Hold], duration: float) -> Tensor:
    """The covariances `(S, n, n)` that unit noise builds up within `duration`, along the plan."""
    count, spreads = max(round(duration / step), 1), []
    for first in range(0, max(len(holds) - count, 0) + 1, count):
        spread = 0 * holds[0].gramian
        for hold in holds[first : first + count]:
            spread = predicted(spread, hold, 1.0)
        spreads.append(spread.cpu().reshape(-1, *spread.shape[-2:]))
    return torch.cat(spreads)


def _matched_noise(spreads: Tensor, sensor: Sensor) -> float:
    """The noise under which those spreads are typically as wide as the sensor's own."""
    scaled = sensor.C / sensor.noise[:, None]
    variances = (scaled @ spreads @ scaled.mT).diagonal(dim1=-2, dim2=-1)
    logs = variances[variances > 1e-12 * variances.max()].log()
    return math.exp(-logs.mean() / 2) if len(logs) else 1.0
