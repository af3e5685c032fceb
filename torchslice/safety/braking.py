"""The backup manoeuvre: brake in a straight line, shedding a speed q in each step of length h.

A particle at p with velocity v holds an input that takes it to the velocity w, and then brakes. Its
step is a parabola with the Bézier points p, m = p + h v/2 and m + h w/2. With k = ⌊|w|/q⌋, it comes
to rest at m + y(w), where the stopping offset is

    y(w) = h (k + 1) (1 − k q / (2|w|)) w,        about |w| w / (2a) + h w/2 for a deceleration a.

So all of its future lies in the triangle p, m, m + y(w). If w is itself a step of braking, the
point of rest stays where it was. A plant driven by velocity is the case v = 0 and q = ∞, where
y = h w.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.safety.convex import TINY, unit

# Stands for q = ∞, which would make k q undefined.
AT_ONCE = 1e100


class Braking(NamedTuple):
    step: float  # h
    shed: float  # q

    def slowed(self, velocities: Tensor) -> Tensor:
        """The velocities after one step of braking."""
        speeds = velocities.norm(dim=-1, keepdim=True)
        return velocities * ((speeds - self.shed).relu() / speeds.clamp_min(TINY))

    def offset(self, velocities: Tensor) -> Tensor:
        """y(w)."""
        return velocities * self.slopes(velocities)[0]

    def slopes(self, velocities: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives of y across w and along it, each `(P, 1)`."""
        speeds = velocities.norm(dim=-1, keepdim=True)
        steps = (speeds / self.shed).floor()
        along = self.step * (steps + 1)
        return along * (1 - steps * (self.shed / 2) / speeds.clamp_min(TINY)), along

    def pulled_back(self, velocities: Tensor, normals: Tensor) -> Tensor:
        """The gradient of n·y(w) in w."""
        (across, along), headings = self.slopes(velocities), unit(velocities)
        forward = (normals * headings).sum(-1, keepdim=True)
        return torch.addcmul(across * normals, (along - across) * forward, headings)


class Course(NamedTuple):
    """Where each particle is, and where it would come to rest. The vectors are `(P, d)`."""

    position: Tensor  # p
    pivot: Tensor  # m
    backup: Tensor  # w, if it brakes from now on
    braked: Tensor  # y(backup)
    limited: Tensor  # the w that it wishes for, brought within the limits
    wished: Tensor  # y(limited)
    rounding: Tensor  # `(P,)`: the error of our own arithmetic in these points
    tolerance: Tensor  # `(P,)`: a violation that the rounding of the caller's states can explain
    margin: Tensor  # `(P,)`: how far inside each boundary a changed step aims
