"""What a stochastic rollout is asked to do, as samples in the units of the noise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Generator, Tensor

from torchslice._core.pickling import Stored
from torchslice._core.seeds import torch_generator
from torchslice.bridge.fitting import fit_bridge
from torchslice.bridge.mixture import MixtureBridge
from torchslice.bridge.partial import Innovations, PartialBridge
from torchslice.control.linear.forecast import Forecast
from torchslice.flow.fitting import samples
from torchslice.gaussian.bridge import bridge_precision
from torchslice.laws.cloud import Cloud, unchecked_cloud
from torchslice.laws.mixture import GaussianMixture
from torchslice.laws.reading import Law
from torchslice.transport.assignment.representatives import on_host

# A mixture is fitted through this many draws. More follow it more closely, and take longer.
_DRAWS = 8192
# A target is a set of places, and not a sample of a smoother law, if it has too few points for a
# covariance, or if it has up to this many and each draws a crowd of this many particles.
_MOST_PLACES, _CROWD = 128, 4
# The target is blurred by this share of the tolerance, since a point costs infinite energy.
_BLUR = 0.6


def blurred(
    law: Law, share: float, scale: Tensor, batch: torch.Size, particles: int, draws: Generator
) -> list[Cloud]:
    """For each law of a batch, a sample of it with normal noise added, in float64 on the CPU.

    The noise is a `share` of each column's `scale`, or of its clusters' width if they lie far
    apart.
    """
    scales, clouds = scale.cpu().expand(*batch, -1).reshape(-1, law.dimension), []
    if isinstance(law, GaussianMixture):
        parts = zip((law.weights, law.means, law.covariances), (1, 2, 3), strict=True)
        each = (p.cpu().expand(batch + p.shape[-k:]).reshape(-1, *p.shape[-k:]) for p, k in parts)
        for weights, means, covariances, unit in zip(*each, scales, strict=True):
            blur = share * _within(unit, (weights @ covariances.diagonal(dim1=1, dim2=2)).sqrt())
            wider = GaussianMixture(weights, means, covariances + blur.square().diag())
            clouds.append(wider.sample(_DRAWS, draws))
        return clouds
    for cloud, unit in zip(_clouds(law, batch), scales, strict=True):
        # A tenth of a normal law typically spans a third of its deviation.
        deciles = samples.quantiles(cloud, samples.grid(0.05, 0.95, 10, unit))
        blur = share * _within(unit, 3 * deciles.diff().median(1).values)
        if (size := cloud.size) <= max(
            min(_MOST_PLACES, particles / _CROWD), 2 * cloud.dimension + 8
        ):
            cloud = samples.take(cloud, torch.arange(size, device="cpu").repeat(_DRAWS // size))
        clouds.append(cloud.with_points(cloud.points + blur * samples.normal(cloud.points, draws)))
    return clouds


def _within(scale: Tensor, widths: Tensor) -> Tensor:
    """The clusters' widths, or the column's scale where its values repeat."""
    return widths.clamp(1e-4 * scale, scale).where(widths > 1e-6 * scale, scale)


def _clouds(cloud: Cloud, batch: torch.Size) -> Iterator[Cloud]:
    for points, masses in zip(*on_host(cloud, batch), strict=True):
        kept = (
            torch.from_numpy(np.ascontiguousarray(each[masses > 0])) for each in (points, masses)
        )
        yield unchecked_cloud(*kept)


class BridgeTask(Stored):
    """`scale` `(..., p)` is the unit of `tolerance` in each of the target's columns."""

    def __init__(
        self,
        forecast: Forecast,
        source: Cloud,
        target: Law,
        tolerance: float,
        scale: Tensor,
        seed: int,
    ) -> None:
        self.forecast, self.batch, self.seed = forecast, source.batch_shape, seed
        self.sources = [
            each.with_points(forecast.state(0.0, each.points)[0])
            for each in _clouds(source, self.batch)
        ]
        aims = blurred(
            target, _BLUR * tolerance, scale, self.batch, source.size, torch_generator(seed)
        )
        self.targets = [each.transformed(forecast.whitening) for each in aims]

    def expansion(self) -> Tensor:
        """How much the laws widen as a whole: the slope of the Gaussian bridge, `(..., p, p)`."""
        pairs = zip(self.sources, self.targets, strict=True)
        slopes = [bridge_precision(*map(samples.covariance, pair)).inverse() for pair in pairs]
        return torch.stack(slopes).reshape(self.batch + slopes[0].shape)

    def bridge(self) -> MixtureBridge:
        return MixtureBridge.stack([fit_bridge(*each) for each in self._pairs()], self.batch)

    def partial_bridge(self, seen: Innovations) -> PartialBridge:
        fits = [PartialBridge.fit(x, y, seen, draws) for x, y, draws in self._pairs()]
        return PartialBridge.stack(fits, self.batch)

    def _pairs(self) -> Sequence[tuple[Cloud, Cloud, Generator]]:
        pairs = zip(self.sources, self.targets, strict=True)
        return [(x, y, torch_generator(self.seed + 1)) for x, y in pairs]
