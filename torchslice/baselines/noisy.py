"""The least energy between two Gaussians under noise in the input channel.

With the whole state known, it is that of the Gaussian Schrödinger bridge (`gaussian.bridge`). With
a sensor, it is that of output-feedback covariance steering: by the separation principle, the Kalman
filter's estimates are steered to the target's covariance less the filter's error
(`control.linear.covariance`).
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice._core.checks import check_noise
from torchslice.bridge.partial import READINGS, Innovations
from torchslice.control.linalg import each_times
from torchslice.control.linear.covariance import steering_energy
from torchslice.control.linear.forecast import Forecast
from torchslice.gaussian.bridge import bridge_energy
from torchslice.gaussian.pair import read_gaussians
from torchslice.rollouts.loop import whole_grid
from torchslice.systems import System
from torchslice.systems.sensor import Sensor, check_sensor


def noisy_energy(
    source: Any, target: Any, system: System, noise: Any, sensor: Sensor | None, times: Any
) -> Tensor:
    noise, system = check_noise(noise), system.linear("The least energy under noise")
    if not (isinstance(source, Distribution) and isinstance(target, Distribution)):
        raise ValueError(
            "Under noise, the least energy is known only between two MultivariateNormals. For "
            "other laws, a StochasticRollout comes near it."
        )
    start, goal, like = read_gaussians(source, target)
    system.require_dimension(size := start.mean.shape[-1])
    check_sensor(sensor, size)
    forecast = Forecast(system.matrices(size), range(size), noise)
    matrix, offset, _ = (each[0] for each in forecast.at([0.0]))
    start, goal = start.transformed(matrix), goal.transformed(forecast.whitening)
    shift = goal.mean - start.mean - offset
    if sensor is None:
        system.require_continuous("The least energy under noise, with no sensor,")
        return (noise**2 * bridge_energy(shift, start.covariance, goal.covariance)).to(like)
    grid = system.sample_times
    if grid is None:
        grid = whole_grid(system, READINGS if times is None else times)
    with torch.no_grad():
        seen = Innovations.of(forecast, sensor, grid.tolist())
        if (torch.linalg.cholesky_ex(goal.covariance - seen.floor).info != 0).any():
            raise ValueError(
                "No feedback on this sensor reaches the target, which is narrower than the "
                "filter's error. A StochasticRollout with the sensor says what can be reached."
            )
        aims = (each.reshape(-1, size, size) for each in (start.covariance, goal.covariance))
        designs = (seen.multiplier(x, y - seen.error) for x, y in zip(*aims, strict=True))
        spreads = [steering_energy(jumps, seen.gramians[:-1], each) for each, jumps in designs]
        means = (each_times(torch.linalg.inv(seen.gramians[0]), shift) * shift).sum(-1)
        return (noise**2 * (means + torch.stack(spreads).view_as(means))).to(like)
