"""A bridge for particles that know their state only through a Kalman filter.

The filter's error does not depend on the input, and is independent of the estimate. So the
estimates must end in the target deconvolved by that error, and the noise that moves them is the
filter's innovations. Those do not enter through the input channel, so the feedback has two parts.

1. Covariance steering meets the mean and the covariance at the least energy. Its forecast g of the
   final estimate is a martingale with independent Gaussian jumps.
2. A Schrödinger bridge for that martingale gives the law its shape. The input delivers the bridge's
   expected displacement by the horizon, at the least energy.

Between Gaussians the second part is 0, and the feedback is optimal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchslice._core.pickling import Stored, stored_tuple
from torchslice._core.seeds import derive_seed, torch_generator
from torchslice.bridge.density import fit_mixture
from torchslice.bridge.fitting import fit_bridge
from torchslice.bridge.mixture import MixtureBridge
from torchslice.control.kalman import error_covariances
from torchslice.control.linalg import inverse_sqrt, is_singular, square_root, symmetrized
from torchslice.control.linear import covariance
from torchslice.control.linear.forecast import Forecast
from torchslice.flow.fitting import samples
from torchslice.laws.cloud import Cloud
from torchslice.laws.mixture import GaussianMixture
from torchslice.systems.sensor import Sensor

# The estimates keep at least this share of the least covariance. Less costs ever more energy.
_MARGIN = 0.03
# Λ over the filter's precision, so large that the covariance is the least that inputs can leave.
_UTMOST = 1e3
# This share of the filter's variance is added to the Gramian that delivers the shape. Less would
# deliver it more exactly, but make the last few inputs of an underactuated plant very large.
_SOFT = 0.02
# Noise of this share of the target's variance is assumed, for directions that have no innovations.
_RIDGE = 1e-4
# Each particle's start is moved by a random offset of this share of the target's variance. No
# feedback could spread a source that is a point or a line without it.
_DITHER = 1e-7
_FEWEST_ROWS, _MOST_ROWS = 1024, 16384
READINGS = 200  # over the horizon, unless the user gives their times


class Innovations(NamedTuple):
    """A sensor's effect on z, for readings at the start of each of K steps."""

    jumps: Tensor  # (K, p, p), the covariance of each reading's change of the estimate
    gramians: Tensor  # (K + 1, p, p), of the inputs from each step on
    error: Tensor  # the covariance of the true final state about the last forecast of it
    floor: Tensor  # the least final covariance: that, and the jumps that come too late to undo

    @classmethod
    def of(cls, forecast: Forecast, sensor: Sensor, times: Sequence[float]) -> Innovations:
        if (size := len(forecast.states)) > covariance.MOST_STATES:
            raise ValueError(
                f"With a sensor, a target may fix at most {covariance.MOST_STATES} states, and "
                f"this one has {size}. Steer fewer with a Marginal, or leave the sensor out."
            )
        gramians = forecast.held_gramians(times)
        if is_singular(gramians[0]):
            raise ValueError(
                f"{len(times) - 1} held inputs cannot reach every state of the target. "
                "Take more steps."
            )
        before, after = error_covariances(
            forecast.held, times, sensor.C, sensor.noise, forecast.noise
        )
        maps = forecast.at(times)[0]
        jumps = symmetrized(maps @ (before - after) @ maps.mT)[:-1]
        error = symmetrized(maps[-1] @ before[-1] @ maps[-1].mT) + 1e-12 * gramians[0]
        late = covariance.surviving(jumps, gramians[:-1], _UTMOST * torch.linalg.inv(error))
        return cls(jumps, gramians, error, error + late.sum(0))

    def multiplier(self, source: Tensor, aim: Tensor) -> tuple[Tensor, Tensor]:
        """Λ for these covariances of the first and the last estimates, and the jumps with it."""
        jumps = torch.cat([(source + _DITHER * aim)[None], self.jumps[1:]])
        return covariance.covariance_multiplier(jumps, self.gramians[:-1], aim), jumps


def _at_least(covariances: Tensor, floor: Tensor) -> Tensor:
    """The covariances, widened along just those directions in which they are below `floor`."""
    factor = torch.linalg.cholesky(floor)
    whiten = torch.linalg.inv(factor)
    values, vectors = torch.linalg.eigh(whiten @ covariances @ whiten.mT)
    vectors = factor @ vectors
    return symmetrized(vectors * values.clamp_min(1).unsqueeze(-2) @ vectors.mT)


def _deconvolved(target: Cloud, aim: Tensor, error: Tensor, generator: Generator) -> Cloud:
    """A centred sample of covariance `aim`, which is nearly `target` once `error` is added."""
    points = target.points[samples.resampled(target, min(target.size, _MOST_ROWS), generator)]
    mixture = fit_mixture(points - points.mean(0), generator)
    if mixture is None:
        mixture = GaussianMixture(aim.new_ones(1), 0 * aim[:1], aim[None])
    else:
        narrowed = _at_least(mixture.covariances, (1 + _MARGIN) * error) - error
        mixture = GaussianMixture(mixture.weights, mixture.means, narrowed)
    cloud = mixture.sample(len(points), generator)
    cloud = cloud.with_points(cloud.points - cloud.probabilities @ cloud.points)
    # Components that were too narrow have widened the law, so it is scaled back.
    own = square_root(samples.covariance(cloud))
    return cloud.transformed(torch.linalg.solve(own, square_root(aim), left=False))


@dataclass(frozen=True, eq=False)
class PartialBridge(Stored):
    """The feedback's matrices, with any batch dimensions first. Each acts on rows from the right.

    Attributes:
        shape: The bridge of the second part.
        centres, costate: The mean of z at each step, and the constant λ that moves it so.
        dither: From normal numbers to a start's random offset.
        multiplier, survivals: Λ, and J at each step.
        whitening, remaining: The map of g to the shape's units, and A there at each step.
        deliveries: From a displacement that is owed to the λ that makes it, at each step.
        gramians: Of the inputs from each step on.
    """

    shape: MixtureBridge
    centres: Tensor
    costate: Tensor
    dither: Tensor
    multiplier: Tensor
    survivals: Tensor
    whitening: Tensor
    remaining: Tensor
    deliveries: Tensor
    gramians: Tensor

    @classmethod
    def fit(
        cls, source: Cloud, target: Cloud, seen: Innovations, draws: Generator
    ) -> PartialBridge:
        start, end = (law.probabilities @ law.points for law in (source, target))
        aim = _at_least(samples.covariance(target), (1 + _MARGIN) * seen.floor) - seen.error
        multiplier, jumps = seen.multiplier(samples.covariance(source), aim)
        gramians = seen.gramians[:-1]
        costate = torch.linalg.solve(gramians[0], end - start)
        survivals = covariance.survivals(gramians, multiplier)
        later = covariance.surviving(jumps, gramians, multiplier) + _RIDGE * aim / len(jumps)
        remaining = torch.nn.functional.pad(later[1:], (0, 0, 0, 0, 0, 1)).flip(0).cumsum(0).flip(0)
        whitening = inverse_sqrt(remaining[0] + _RIDGE * aim / len(jumps))
        dither = square_root(_DITHER * aim).mT
        if source.size < _FEWEST_ROWS and is_singular(samples.covariance(source)):
            source = samples.take(source, samples.resampled(source, _FEWEST_ROWS, draws))
            source = Cloud(source.points)
        starts = source.points - start + samples.normal(source.points, draws) @ dither
        forecasts = source.with_points(starts @ survivals[0].mT @ whitening)
        goals = _deconvolved(target, aim, seen.error, draws).transformed(whitening)
        return cls(
            fit_bridge(forecasts, goals, draws),
            end - gramians @ costate,
            costate,
            dither,
            multiplier,
            survivals.mT,
            whitening,
            whitening @ remaining @ whitening,
            torch.linalg.inv(gramians + _SOFT * seen.error),
            gramians,
        )

    @classmethod
    def stack(cls, bridges: Sequence[PartialBridge], batch: torch.Size) -> PartialBridge:
        shapes, *parts = zip(*(each._parts() for each in bridges), strict=True)
        stacked = (torch.stack(part).reshape(batch + part[0].shape) for part in parts)
        return cls(MixtureBridge.stack(shapes, batch), *stacked)

    def to(self, device: torch.device) -> PartialBridge:
        shape, *parts = self._parts()
        moved = (part.to(device, non_blocking=True) for part in parts)
        return PartialBridge(shape.to(device), *moved)

    def _parts(self) -> list:
        return [getattr(self, field.name) for field in fields(self)]

    def costates(self, k: int, z: Tensor, last: ShapeMemory | None) -> tuple[Tensor, ShapeMemory]:
        """λ for step k from the estimates `z`, and what the next step needs to know of this one."""
        remaining, gramian = self.remaining[..., k, :, :], self.gramians[..., k, :, :]
        if last is None:
            normals = torch.randn(
                z.shape, generator=torch_generator(derive_seed(0)), dtype=z.dtype, device="cpu"
            )
            moved, delivered = (
                torch.zeros_like(z),
                normals.to(z.device, non_blocking=True) @ self.dither,
            )
        else:
            moved = last.moved + last.drift @ (self.remaining[..., last.k, :, :] - remaining)
            delivered = last.delivered + last.extra @ (self.gramians[..., last.k, :, :] - gramian)
        forecast = (z - delivered - self.centres[..., k, None, :]) @ self.survivals[..., k, :, :]
        drift = self.shape.drift(remaining, forecast @ self.whitening + moved)
        due = torch.linalg.solve_ex(self.whitening, moved + drift @ remaining, left=False).result
        extra = (due - delivered) @ self.deliveries[..., k, :, :]
        costates = self.costate.unsqueeze(-2) - forecast @ self.multiplier + extra
        return costates, ShapeMemory(k, moved, drift, delivered, extra)


@stored_tuple
class ShapeMemory(NamedTuple):
    k: int
    moved: Tensor  # how far the shape's drift has moved the forecast, in the shape's units
    drift: Tensor
    delivered: Tensor  # how far the input has moved z on that account
    extra: Tensor  # the part of λ that does so
