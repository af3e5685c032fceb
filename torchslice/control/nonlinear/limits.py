"""The boxes and balls that the solver keeps each row v = [x, u] inside.

Every side of a box and every ball is one concave quadratic, g(v) = c + a·v − q·v² ≥ 0, so that an
interior-point method can treat them alike, and find exactly how far a step may go.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchslice._core.pickling import stored_tuple


@stored_tuple
class Limits(NamedTuple):
    """J faces over d columns."""

    constants: Tensor  # c, (J,)
    slopes: Tensor  # a, (J, d)
    curvatures: Tensor  # q, (J, d)

    @classmethod
    def box(cls, low: Tensor, high: Tensor) -> Limits:
        """One face for each finite side."""
        unit, constants = torch.eye(len(low)).to(low), torch.cat([-low, high])
        slopes = torch.cat([unit, -unit])[constants.isfinite()]
        return cls(constants[constants.isfinite()], slopes, torch.zeros_like(slopes))

    @classmethod
    def ball(cls, reads: Tensor, radius: float) -> Limits:
        """Of the columns where `reads` is 1. Near its surface, g is the distance to it."""
        return cls(reads.new_tensor([radius / 2]), 0 * reads[None], reads[None] / (2 * radius))

    def to(self, like: Tensor) -> Limits:
        return Limits(*(each.to(like) for each in self))

    @property
    def reads(self) -> Tensor:
        """1 where a face depends on a column, `(J, d)`."""
        return ((self.slopes != 0) | (self.curvatures != 0)).to(self.slopes)

    def tightened(self, amounts: Tensor) -> Limits:
        return self._replace(constants=self.constants - amounts)

    def slacks(self, v: Tensor) -> Tensor:
        return self.constants + v @ self.slopes.T - v.square() @ self.curvatures.T

    def pull(self, v: Tensor, duals: Tensor) -> Tensor:
        """The gradient of duals · g."""
        return duals @ self.slopes - 2 * v * (duals @ self.curvatures)

    def push(self, v: Tensor, step: Tensor) -> Tensor:
        """The change of g under a step, to first order."""
        return step @ self.slopes.T - 2 * (v * step) @ self.curvatures.T

    def barrier_hessian(self, v: Tensor, slacks: Tensor, duals: Tensor) -> Tensor:
        """Σ dual (∇g ∇gᵀ / g − ∇²g). A side of a box has one slope, and a ball has none."""
        weights, bends = duals / slacks, self.curvatures[:, :, None] * self.curvatures[:, None]
        hessian = (weights @ (4 * bends).flatten(1)).view(*v.shape, -1)
        hessian *= v[..., None]
        hessian *= v[..., None, :]
        hessian.diagonal(0, -2, -1).add_(
            weights @ self.slopes.square() + 2 * duals @ self.curvatures
        )
        return hessian

    def corners(self) -> tuple[Tensor, Tensor]:
        """Of the least box that holds each face's own region."""
        constants, infinite = self.constants[:, None], torch.inf
        radii = (constants / self.curvatures).sqrt().where(self.curvatures > 0, infinite)
        low = (-constants).where(self.slopes > 0, -radii).amax(0)
        return low, constants.where(self.slopes < 0, radii).amin(0)

    def inside(self, v: Tensor, sizes: Tensor, share: float) -> Tensor:
        """Rows near `v` that have this share of each column's size or width to spare."""
        low, high = self.corners()
        margins = share * torch.minimum(sizes, (high - low) / 2)
        v = v.clamp(low + margins, high - margins)
        # Then each row is drawn toward the centre of any ball that it overfills.
        fullness = (v.square() @ self.curvatures.T / self.constants.abs().clamp_min(1e-300)).sqrt()
        excess = (fullness[..., None] * (self.curvatures > 0)).amax(-2) / (1 - share)
        return v / excess.clamp_min(1)

    def reach(self, v: Tensor, step: Tensor, room: Tensor) -> Tensor:
        """The multiple of `step` at which each face has lost `room` of its slack."""
        fall = -self.push(v, step)
        bend = step.square() @ self.curvatures.T
        return 2 * room / (fall + (fall.square() + 4 * bend * room).sqrt()).clamp_min(1e-300)
