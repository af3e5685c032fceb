"""The policies of a stochastic rollout, in which each particle's input depends on it alone."""

from __future__ import annotations

import math
from bisect import bisect_left
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchslice._core.numerics import check_finite
from torchslice._core.times import clock_slack, step_at
from torchslice.bridge.grid import Stiffness
from torchslice.bridge.mixture import MixtureBridge
from torchslice.bridge.partial import Innovations, ShapeMemory
from torchslice.bridge.task import BridgeTask
from torchslice.bridge.verdict import too_narrow
from torchslice.control.kalman import unobserved_states
from torchslice.control.linalg import apply
from torchslice.control.linear.forecast import Forecast
from torchslice.laws.arrays import as_points
from torchslice.laws.cloud import Cloud
from torchslice.rollouts.policies import Policy
from torchslice.slicing.verdict import has_converged, warn_user
from torchslice.systems.sensor import Sensor

# Readings whose spacing differs by less than this share have the same filter, to within its margin.
_SAME_STEP = 0.05
_LONGEST_STEP = 2.0  # times the fitted one; a jittery clock stays within it, and does no harm
# The share of a variance by which a step's length must change the final law to be blamed for a
# miss, and to be warned of by itself.
_BLAMED, _VISIBLE = 0.06, 0.2


class NoisyPolicy(Policy):
    """Takes any number of particles. After the horizon, the input is 0.

    Attributes:
        converged: Whether it brought the source to the target in a simulation.
    """

    converged: bool | None = None

    def __init__(self, times: Tensor, source: Cloud, forecast: Forecast) -> None:
        super().__init__(times, source.points, forecast.plant.input_dimension)
        self.forecast, self.columns = forecast, source.columns

    def _read(self, value: Any, name: str, columns: int) -> Tensor:
        rows, batch = as_points(value, name), self.shape[:-2]
        if rows.shape[-1] != columns or (batch and rows.shape[-2 - len(batch) : -2] != batch):
            wanted = ", ".join(map(str, (*batch, "N", columns)))
            raise ValueError(f"{name} must have the shape ({wanted}), got {tuple(rows.shape)}.")
        if rows.is_cpu:
            check_finite(rows, name)
        return rows

    def _act(self, t: float, points: Tensor, step: float | None, applied: Tensor | None) -> Tensor:
        horizon, plant = self.times[-1], self.forecast.plant
        plant.require_own_step(step)
        if t >= horizon - clock_slack(horizon, step or 0.0):
            return points.new_zeros(*points.shape[:-1], self.inputs)
        time = step_at([0.0, horizon], t)[1]
        if period := self.forecast.held.period:
            step = period
            time = min(round(time / step), len(plant.propagator.edges) - 2) * step
        costates = self._costates(time, points, step)
        return apply(self.forecast.inputs(time, step), costates).to(points.dtype)

    def _costates(self, t: float, x: Tensor, step: float | None) -> Tensor:
        raise NotImplementedError

    def explain(self, fault: str | None) -> str | None:
        """A simulation's fault, with its likely cause."""
        raise NotImplementedError


class BridgePolicy(NoisyPolicy):
    """The Schrödinger bridge's feedback, a function of the time and the state.

    Attributes:
        times: The grid on which the rollout holds its inputs.
    """

    def __init__(
        self, times: Tensor, source: Cloud, bridge: MixtureBridge, stiffness: Stiffness
    ) -> None:
        super().__init__(times, source, stiffness.forecast)
        self._bridge = bridge.to(source.points.device)
        self._stiffness = stiffness
        self._has_warned = False

    def reset(self) -> None:
        self._has_warned = False

    def _too_long(self, first: float | None, last: float | None, most: float) -> str | None:
        """What a first or a last step does to the final law, if it is over `most` of a variance."""
        if last is not None and (blur := self._stiffness.blur(last)) > most:
            return (
                f"nothing corrects the noise of a last step of {last:.3g}, which is "
                f"{math.sqrt(blur):.2g} times as wide as the target's finest detail"
            )
        if first is not None and self._stiffness.shortfall(first) > most:
            return f"a first step of {first:.3g} is too long to spread so narrow a source"
        return None

    def explain(self, fault: str | None) -> str | None:
        if fault is None:
            return None
        first, last = self.times[1], self.times[-1] - self.times[-2]
        if (cause := self._too_long(first, last, _BLAMED)) is None:
            return (
                f"{fault}. The mixture of Gaussians that was fitted does not follow the target so "
                "closely. To end on its points, at more energy, fly ts.steer(...).policy()"
            )
        is_discrete = self.forecast.plant.is_discrete
        remedy = "Sample the plant more often" if is_discrete else "Leave times out"
        return f"{fault}; {cause}. {remedy}, or raise tolerance"

    def _check_step(self, t: float, step: float) -> None:
        """Warn of a first or a last step that is longer than those that were judged."""
        is_first = t < step / 2 and step > 1.5 * self.times[1]
        is_last = t + 1.5 * step > self.times[-1] and step > 1.5 * (self.times[-1] - self.times[-2])
        if cause := self._too_long(step if is_first else None, step if is_last else None, _VISIBLE):
            self._has_warned = True
            warn_user(
                f"With these steps the target comes out blurred or too narrow: {cause}. Take "
                "shorter steps there, as policy.times does."
            )

    def _costates(self, t: float, x: Tensor, step: float | None) -> Tensor:
        if self._bridge.heights.device != x.device:
            self._bridge = self._bridge.to(x.device)
        if step is not None and not self._has_warned:
            self._check_step(t, step)
        z, remaining = self.forecast.state(t, x)
        return self._bridge.drift(remaining, z)


class EstimatePolicy(NoisyPolicy):
    """The feedback on a Kalman filter's estimates. It is fitted to the times of the readings."""

    def __init__(
        self, times: Tensor, source: Cloud, task: BridgeTask, sensor: Sensor, resolution: Tensor
    ) -> None:
        super().__init__(times, source, task.forecast)
        self._task, self._sensor, self._resolution = task, sensor, resolution.cpu()
        self._fit(self.times, source.points.device)

    def _fit(self, times: list[float], device: torch.device) -> None:
        forecast = self.forecast
        seen = Innovations.of(forecast, self._sensor, times)
        self._bridge, self.times = self._task.partial_bridge(seen).to(device), times
        self.reset()
        outward = torch.linalg.inv(forecast.whitening)
        self.errors = (outward @ seen.floor @ outward.mT).diagonal().sqrt()
        self.fault: str | None = None
        if narrow := too_narrow(forecast, self._task.targets, seen.floor, self._resolution):
            steps = pairwise(self.times)
            transitions = [forecast.held.matrices(*each)[0].transition for each in steps]
            unseen = [k for k in unobserved_states(transitions, self._sensor.C) if k in narrow[0]]
            cause = f"the target is narrower than the filter's error in {len(transitions)} steps"
            remedy = "Widen the target, read more often or more precisely"
            if unseen:
                cause = f"the sensor cannot observe the states {unseen}, which the target fixes"
                remedy = "Add a row to C that reads them, widen the target"
            self.fault = f"{cause}: {narrow[1]}. {remedy}, or leave states free with a Marginal"

    def explain(self, fault: str | None) -> str | None:
        if self.fault is not None or fault is None:
            return self.fault
        errors = ", ".join(f"{each:.2g}" for each in self.errors.tolist())
        return (
            f"{fault}. The filter's error blurs the target's states by the deviations ({errors}). "
            "Read more often or more precisely, or raise tolerance"
        )

    def reset(self) -> None:
        self._has_warned = False
        self._before: ShapeMemory | None = None
        self._latest: ShapeMemory | None = None

    def _costates(self, t: float, x: Tensor, step: float | None) -> Tensor:
        if self._latest is None and step is not None and not self._is_fitted_to(step):
            count = math.ceil(self.times[-1] / step - 1e-3)
            self._fit([*(step * k for k in range(count)), self.times[-1]], x.device)
            self.converged = None if has_converged("The policy", self.fault) else False
        if self._bridge.costate.device != x.device:
            self._bridge = self._bridge.to(x.device)
        later = min(bisect_left(self.times, t), len(self.times) - 2)
        k = later - (later > 0 and t - self.times[later - 1] < self.times[later] - t)
        fitted = self.times[k + 1] - self.times[k]
        if step is not None and step > _LONGEST_STEP * fitted and not self._has_warned:
            self._has_warned = True
            warn_user(
                f"This policy was fitted to a reading every {fitted:.3g}, so with a step of "
                f"{step:.3g} the law may end too wide. Make the rollout with your own times."
            )
        if step is None and abs(t - self.times[k]) > 0.25 * fitted:
            raise ValueError(self._off_the_grid(t))
        if self._latest is not None and k != self._latest.k:
            if step is None and k != self._latest.k + 1:
                raise ValueError(self._off_the_grid(t))
            self._before = self._latest
        costates, self._latest = self._bridge.costates(
            k, self.forecast.state(t, x)[0], self._before
        )
        return costates

    def _is_fitted_to(self, step: float) -> bool:
        return abs(step / self.times[1] - 1) < _SAME_STEP

    def _off_the_grid(self, t: float) -> str:
        return (
            f"This policy was fitted to a reading at each of policy.times, but got t = {t:g} next. "
            "Pass step=, the time between readings, from the first call on."
        )
