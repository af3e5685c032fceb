"""Time steps that are short enough for a bridge's feedback to be held over them.

Nothing corrects the noise of the last step, and the feedback's gain grows like 1/(τ + τ*), where τ
is the time left and τ* the time in which the noise spans the bridge's finest detail. A step of
q (τ + τ*) therefore widens the final law by about q/2 of that detail.

The start mirrors this if the source is narrow, as a swarm at rest is. The feedback must then spread
it, or split it between clusters, with the gain 1/(t + t*).
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchslice._core.pickling import Stored
from torchslice._core.times import as_times
from torchslice.bridge.mixture import MixtureBridge
from torchslice.control.linear.forecast import Forecast

# The largest q, which keeps the energy within about 1 %, and the smallest, which bounds the time.
_COARSEST, _FINEST = 0.025, 0.004
_HALVINGS = 30  # of the horizon, in the search for τ*; a float64 clock resolves little more


def _ratio(noise: Tensor, matrix: Tensor) -> float:
    return float(torch.linalg.eigvals(noise @ matrix).real.max())


class Stiffness(Stored):
    """How short a bridge's first and last steps must be."""

    def __init__(self, forecast: Forecast, bridge: MixtureBridge, expansion: Tensor) -> None:
        def mean(matrices: Tensor) -> Tensor:
            return (bridge.masses[..., None, None] * matrices).sum(-3)

        details = torch.linalg.inv(bridge.covariances)
        self.forecast, self.slope, self.detail = forecast, expansion, mean(details)
        self.identity = torch.eye(details.shape[-1]).to(details)
        # With 2 I, the steps also shorten before a stable plant's last, fast noise.
        self.gain = mean(bridge.precisions) + 2 * self.identity
        # The share of the final variance that long first steps can spoil. One term's feedback is
        # linear, and widens the source itself exactly, so there it is only the noise's share.
        is_linear = bridge.masses.shape[-1] == 1
        self.share = _ratio(expansion, self.detail) if is_linear else 1.0

    def _late(self, duration: float) -> Tensor:
        return self.forecast.at([max(self.forecast.plant.horizon - duration, 0.0)])[2][0]

    def _early(self, duration: float) -> Tensor:
        return self.identity - self.forecast.at([min(duration, self.forecast.plant.horizon)])[2][0]

    def blur(self, last_step: float) -> float:
        """The variance of that step's noise, over that of the target's finest detail."""
        return _ratio(self._late(last_step), self.detail)

    def shortfall(self, first_step: float) -> float:
        """The share of the final variance that a first step this long may spoil."""
        return min(_ratio(self._early(first_step), self.slope), 1.0) * self.share

    def grid(self, accuracy: float) -> Tensor:
        """A grid that changes the law's width by less than `accuracy` of it."""
        horizon, share = self.forecast.plant.horizon, min(max(accuracy, _FINEST), _COARSEST)
        spans = (horizon * 0.5 ** np.arange(1, _HALVINGS + 1)).tolist()
        tail = next((t for t in spans if _ratio(self._late(t), self.gain) < 1), spans[-1])
        head = next((t for t in spans if _ratio(self._early(t), self.slope) < 1), spans[-1])
        head = head if self.share > share else horizon
        times = [0.0]
        while True:
            step = share * min(times[-1] + head, horizon - times[-1] + tail, 0.4 * horizon)
            if times[-1] + 1.5 * step > horizon:
                return as_times([*times, horizon])
            times.append(times[-1] + step)
