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


class Car(Stored):
    """The kinematic bicycle: ẋ = v cos θ, ẏ = v sin θ and θ̇ = v tan δ / wheelbase."""

    def __init__(self, wheelbase: float) -> None:
        self.wheelbase = wheelbase

    def __call__(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        heading, (speed, steering) = x[..., 2], u.unbind(-1)
        turn = speed * steering.tan() / self.wheelbase
        return torch.stack([speed * heading.cos(), speed * heading.sin(), turn], -1)


class CartPole(Stored):
    """A bob of mass m on a light rod of length l, which hangs from a cart of mass M at θ = 0.

    (M + m sin²θ) ẍ = u + m sin θ (l θ̇² + g cos θ),    l θ̈ = −ẍ cos θ − g sin θ.
    """

    def __init__(self, mass: float, bob: float, length: float, gravity: float) -> None:
        self.mass, self.bob, self.length, self.gravity = mass, bob, length, gravity

    def __call__(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        _, angle, speed, rate = x.unbind(-1)
        sin, cos = angle.sin(), angle.cos()
        force = u[..., 0] + self.bob * sin * (self.length * rate.square() + self.gravity * cos)
        push = force / (self.mass + self.bob * sin.square())
        return torch.stack(
            [speed, rate, push, -(push * cos + self.gravity * sin) / self.length], -1
        )


class Quadrotor(Stored):
    """A rigid body with a thrust T along its own z axis, and torques τ about its principal axes.

    m v̇ = T R e₃ − m g e₃,    I ω̇ = τ − ω × I ω,    where R = Rz(yaw) Ry(pitch) Rx(roll).
    """

    def __init__(self, mass: float, inertia: tuple[float, ...], gravity: float) -> None:
        self.mass, self.inertia, self.gravity = mass, inertia, gravity

    def __call__(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        (a, b, c), (p, q, r) = self.inertia, x[..., 9:].unbind(-1)
        sin_roll, sin_pitch, sin_yaw = x[..., 3:6].sin().unbind(-1)
        cos_roll, cos_pitch, cos_yaw = x[..., 3:6].cos().unbind(-1)
        thrust, *torques = u.unbind(-1)
        lift, yawing = thrust / self.mass, (q * sin_roll + r * cos_roll) / cos_pitch
        forward, left = lift * cos_roll * sin_pitch, -lift * sin_roll
        rates = [
            *(p + yawing * sin_pitch, q * cos_roll - r * sin_roll, yawing),
            forward * cos_yaw - left * sin_yaw,
            forward * sin_yaw + left * cos_yaw,
            lift * cos_roll * cos_pitch - self.gravity,
            (torques[0] + (b - c) * q * r) / a,
            (torques[1] + (c - a) * p * r) / b,
            (torques[2] + (a - b) * p * q) / c,
        ]
        return torch.cat([x[..., 6:9], torch.stack(rates, -1)], -1)
