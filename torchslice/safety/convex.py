"""A convex set for each particle: the intersection of half-spaces n·z ≤ b and balls |z − c| ≤ r."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

TINY = 1e-300


class Convex(NamedTuple):
    """P sets in d dimensions. Normals have unit length, and an unused bound is infinite."""

    normals: Tensor  # (P, K, d)
    bounds: Tensor  # (P, K)
    masks: Tensor  # (L, d): 1 on the axes that a ball reads, so that it may be a cylinder
    centres: Tensor  # (P, L, d)
    radii: Tensor  # (P, L)

    @classmethod
    def half_spaces(cls, normals: Tensor, bounds: Tensor) -> Convex:
        return cls(
            normals, bounds, normals.new_zeros(0, normals.shape[-1]), normals[:, :0], bounds[:, :0]
        )

    @classmethod
    def whole(cls, points: Tensor) -> Convex:
        """All of space, for each of `points` `(P, d)`."""
        return cls.half_spaces(points[:, None][:, :0], points[:, :0])

    @property
    def size(self) -> int:
        """K + L."""
        return self.bounds.shape[1] + self.radii.shape[1]

    def excess(self, points: Tensor) -> Tensor:
        """How far each of `points` `(P, d)` lies outside each half-space and ball, `(P, K + L)`."""
        beyond = (self.normals @ points[..., None])[..., 0] - self.bounds
        if not len(self.masks):
            return beyond
        return torch.cat([beyond, self._spokes(points).norm(dim=-1) - self.radii], -1)

    def outward(self, points: Tensor) -> Tensor:
        """The gradients of `excess`, `(P, K + L, d)`."""
        return torch.cat([self.normals, unit(self._spokes(points))], 1)

    def holds(self, points: Tensor, tolerance: Tensor) -> Tensor:
        return (self.excess(points) <= tolerance[:, None]).all(-1)

    def placed(self, origins: Tensor, scale: float = 1.0) -> Convex:
        """The sets origin + scale · S, for `origins` `(P, d)` and one set S."""
        count = len(origins)
        return Convex(
            self.normals.expand(count, -1, -1),
            scale * self.bounds + origins @ self.normals[0].T,
            self.masks,
            scale * self.centres + origins[:, None],
            (scale * self.radii).expand(count, -1),
        )

    def shrunk(self, margin: Tensor | float) -> Convex:
        """Every boundary moved inward by a number, or by `(P, 1)`."""
        return self._replace(bounds=self.bounds - margin, radii=self.radii - margin)

    def including(self, points: Tensor) -> Convex:
        """Every boundary moved outward, where it must be, to reach `points`."""
        faces, balls = self.excess(points).relu().tensor_split([self.bounds.shape[1]], -1)
        return self._replace(bounds=self.bounds + faces, radii=self.radii + balls)

    def _spokes(self, points: Tensor) -> Tensor:
        return (points[:, None] - self.centres) * self.masks


def intersection(*sets: Convex) -> Convex:
    bounded = [each for each in sets if each.size] or sets[:1]
    if len(bounded) == 1:
        return bounded[0]
    fields = zip(zip(*bounded, strict=True), (1, 1, 0, 1, 1), strict=True)
    return Convex(*(torch.cat(parts, axis) for parts, axis in fields))


def unit(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True).clamp_min(TINY)


def may_be_any(flags: Tensor) -> bool:
    """Whether work for these rows cannot be skipped. A device is never asked, since that waits."""
    return not flags.is_cpu or bool(flags.any())
