"""Time steps that are short enough for a bridge's feedback to be held over them.

Nothing corrects the noise of the last step, and the feedback's gain grows like 1/(τ + τ*), where τ
is the time left and τ* the time in which the noise spans the bridge's finest detail. A step of
q (τ + τ*) therefore widens the final law by about q/2 of that detail.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchslice._core.times import as_times
from torchslice.bridge.mixture import MixtureBridge
from torchslice.control.linear.forecast import Forecast

# The largest q, which keeps the energy within about 1 %, and the smallest, which bounds the time.
_COARSEST, _FINEST = 0.025, 0.004
_HALVINGS = 30  # of the horizon, in the search for τ*; a float64 clock resolves little more


def shortening_grid(forecast: Forecast, bridge: MixtureBridge, accuracy: float) -> Tensor:
    """A grid that widens the law by less than `accuracy`, in its standard deviations."""
    horizon, share = forecast.plant.horizon, min(max(accuracy, _FINEST), _COARSEST)
    # The identity keeps up with a plant whose own modes are faster than any detail.
    stiffness = (bridge.masses[..., None, None] * bridge.precisions).sum(-3)
    stiffness = stiffness + 2 * torch.eye(stiffness.shape[-1]).to(stiffness)
    for left in horizon * 0.5 ** np.arange(1, _HALVINGS + 1):
        remaining = forecast.at([horizon - left])[2][0]
        if torch.linalg.eigvals(remaining @ stiffness).real.max() < 1:
            break
    times, longest = [0.0], 0.4 * share * horizon
    while True:
        step = min(share * (horizon - times[-1] + left), longest)
        if times[-1] + 1.5 * step > horizon:
            return as_times([*times, horizon])
        times.append(times[-1] + step)
