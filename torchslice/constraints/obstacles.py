"""Regions that no particle may enter: signed distance(x) ≥ clearance."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchslice._core.checks import check_positive
from torchslice.constraints.base import OnColumns, checked_during, checked_states
from torchslice.constraints.gauge import Gauge
from torchslice.constraints.grid import GridShape
from torchslice.constraints.shapes import BallShape, BoxShape, FunctionShape, Shape


class Obstacle(OnColumns):
    """A region given by any torch function from points `(P, d)` to `(P,)`, negative inside.

    Args:
        signed_distance: It need not be a true distance, but must slope toward the outside.
        states: The coordinates that it reads. By default a function reads every state, and a
            ball, box or grid as many leading states as it has dimensions.
        clearance: The least value that the function may take, such as a robot's radius.
        lipschitz: A bound on the function's slope, 1 for a true distance. The verdict is then a
            proof; otherwise it estimates the slope from gradients on a fine grid.
        during: The first and the last time at which it stands, if not always.

    >>> import torch
    >>> Obstacle.ball([0, 0], 2).signed_distance(torch.tensor([[3.0, 4.0], [0.0, 1.0]]))
    tensor([ 3., -1.])
    """

    def __init__(
        self,
        signed_distance: Callable[[Tensor], Tensor],
        states: Any = None,
        *,
        clearance: float = 0.0,
        lipschitz: float | None = None,
        during: Any = None,
    ) -> None:
        self.signed_distance: Shape = FunctionShape.of(signed_distance, lipschitz)
        self.states, self.during = checked_states(states), checked_during(during)
        self.clearance = check_positive(clearance, "clearance", or_zero=True)

    @classmethod
    def ball(
        cls,
        centre: Any,
        radius: float,
        states: Any = None,
        *,
        clearance: float = 0.0,
        during: Any = None,
    ) -> Obstacle:
        """A disc or a sphere. With two coordinates in a space of three, it is a pillar."""
        return cls(BallShape(centre, radius), states, clearance=clearance, **_timed(during))

    @classmethod
    def box(
        cls, low: Any, high: Any, states: Any = None, *, clearance: float = 0.0, during: Any = None
    ) -> Obstacle:
        """A box with sides along the axes, which may be infinite."""
        return cls(BoxShape(low, high), states, clearance=clearance, **_timed(during))

    @classmethod
    def grid(
        cls,
        occupied: Any,
        cell: float = 1.0,
        states: Any = None,
        *,
        origin: Any = 0.0,
        clearance: float = 0.0,
        during: Any = None,
    ) -> Obstacle:
        """The true cells of an array. Cell [i, j] covers origin + cell · [i, i + 1] × [j, j + 1].

        All is free outside the array: add `Bounds` to keep the particles on the map.
        """
        is_padded = check_positive(clearance, "clearance", or_zero=True) > 0
        return cls(
            GridShape(occupied, cell, origin, is_padded),
            states,
            clearance=clearance,
            **_timed(during),
        )

    def _own_gauge(self, states: int, inputs: int) -> Gauge:
        shape, extent = self.signed_distance, self.signed_distance.extent
        columns = self._columns(states, None if extent is None else extent.shape[1], leading=True)
        if extent is not None:
            extent = extent + extent.new_tensor([[-self.clearance], [self.clearance]])
        return Gauge(
            repr(self),
            columns,
            lambda points: shape(points).unsqueeze(-1) - self.clearance,
            "wall",
            "convex" if shape.is_convex else None,
            shape.lipschitz,
            extent=extent,
            solid=shape,
            clearance=self.clearance,
        )

    def __repr__(self) -> str:
        name, *arguments = self.signed_distance.call()
        clearance = [f"clearance={self.clearance:g}"] if self.clearance else []
        return self._spelled(name, *arguments, *clearance)


def _timed(during: Any) -> dict[str, Any]:
    """A user's subclass need not take `during`."""
    return {} if during is None else {"during": during}
