"""The dynamics of the nonlinear presets. They are classes so that they can be pickled."""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice._core.pickling import Stored


class Unicycle(Stored):
    """ẋ = v cos θ, ẏ = v sin θ and θ̇ = ω, for the inputs v and ω."""

    def __call__(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        heading, (speed, turn) = x[..., 2], u.unbind(-1)
        return torch.stack([speed * heading.cos(), speed * heading.sin(), turn], -1)


class Pendulum(Stored):
    """θ̈ = u − stiffness sin θ − damping θ̇."""

    def __init__(self, stiffness: float, damping: float) -> None:
        self.stiffness, self.damping = stiffness, damping

    def __call__(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        angle, rate = x.unbind(-1)
        torque = u[..., 0] - self.stiffness * angle.sin() - self.damping * rate
        return torch.stack([rate, torque], -1)
