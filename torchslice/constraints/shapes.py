"""Signed distance functions, negative inside, of a ball, a box and a user's function.

A ball's is |x − c| − r. With b = max(low − x, x − high) in each coordinate, a box's is
|max(b, 0)| + min(maxᵢ bᵢ, 0). Both are exact, so they are convex and have a slope of at most 1.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchslice._core.checks import check_no_gradient, check_positive
from torchslice._core.pickling import Stored
from torchslice.constraints.base import checked_corners, checked_vector
from torchslice.constraints.gauge import checked_slack


class Shape(Stored, ABC):
    """From points `(..., d)` to `(...)`. `extent` is the corners `(2, d)` of a box round it."""

    is_convex = False
    lipschitz: float | None = 1.0
    extent: Tensor | None = None

    @abstractmethod
    def __call__(self, points: Tensor) -> Tensor: ...

    def lower_bound(self, points: Tensor, clearance: float) -> Tensor:
        """The values, lowered wherever an approximation could wrongly reach `clearance`."""
        return self(points)

    @abstractmethod
    def call(self) -> tuple[Any, ...]:
        """The name and the arguments by which messages call its obstacle."""


class FunctionShape(Shape):
    """A user's function, whose results are checked at every call."""

    def __init__(self, function: Callable[[Tensor], Tensor], lipschitz: float | None) -> None:
        self.function = function
        self.lipschitz = None if lipschitz is None else check_positive(lipschitz, "lipschitz")

    @classmethod
    def of(cls, function: Any, lipschitz: float | None) -> Shape:
        if not callable(function):
            raise ValueError(
                f"signed_distance must be a function, got {type(function).__name__}. "
                "For an array of cells, use Obstacle.grid."
            )
        is_ours = isinstance(function, Shape) and lipschitz is None
        return function if is_ours else cls(function, lipschitz)

    def __call__(self, points: Tensor) -> Tensor:
        rows = points.reshape(-1, points.shape[-1])
        slack = checked_slack(self.function, "Obstacle({1})".format(*self.call()), rows)
        return slack.reshape(points.shape[:-1]).to(points.dtype)

    def call(self) -> tuple[Any, ...]:
        return "Obstacle", getattr(self.function, "__name__", type(self.function).__name__)


class BallShape(Shape):
    is_convex = True

    def __init__(self, centre: Any, radius: float) -> None:
        check_no_gradient(radius, "radius")
        self.centre = checked_vector(centre, "centre").reshape(-1)
        self.radius = check_positive(radius, "radius")
        self.extent = torch.stack([self.centre - self.radius, self.centre + self.radius])

    def __call__(self, points: Tensor) -> Tensor:
        return (points - self.centre.to(points)).norm(dim=-1) - self.radius

    def call(self) -> tuple[Any, ...]:
        return "Obstacle.ball", self.centre, self.radius


class BoxShape(Shape):
    is_convex = True
    extent: Tensor

    def __init__(self, low: Any, high: Any) -> None:
        self.extent = checked_corners(low, high).reshape(2, -1)

    def __call__(self, points: Tensor) -> Tensor:
        low, high = self.extent.to(points)
        beyond = torch.maximum(low - points, points - high)
        return beyond.relu().norm(dim=-1) + beyond.amax(-1).clamp_max(0)

    def call(self) -> tuple[Any, ...]:
        return "Obstacle.box", *self.extent
