"""A path constraint in the form that the planner uses: minᵢ sᵢ(v) ≥ 0, for columns v of [x, u, t].

The planner penalizes each face sᵢ by itself. To certify the constraint between sampled times, it
needs a lower bound on the slack along a piece of a path, which comes from the slack's concavity,
its convexity or its Lipschitz constant. A `Gauge` holds the function with those facts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from torchslice._core.devices import send

if TYPE_CHECKING:
    from torchslice.constraints.shapes import Shape


@dataclass(frozen=True, eq=False)
class Gauge:
    """Measures slack from some columns of the row [x, u, t].

    Attributes:
        name: How messages call the constraint.
        slacks: From `(..., columns)` to `(..., faces)`. Every face must be at least 0.
        kind: A "point" limits each particle by itself. So does a "wall", an obstacle that routes
            must lead round. A "pair" reads the difference of two particles' columns.
        shape: Whether the slack is concave or convex, which bounds it on a piece of a path.
        lipschitz: A bound on its slope. With None, it is estimated from gradients.
        size: The limit or the distance, of which the planner keeps a small fraction to spare.
        extent: The corners `(2, columns)` of a box round a wall, or of the region allowed.
        precision: The relative rounding of the user's points, by which they may break it.
        solid: A wall's shape, whose signed distance less `clearance` is the slack.
        stretch: For an ellipsoid, the factors of at most 1 that make it a ball of radius `size`.
        during: The only times at which it must hold, ends included. None means all.
    """

    name: str
    columns: list[int]
    slacks: Callable[[Tensor], Tensor]
    kind: Literal["point", "wall", "pair"] = "point"
    shape: Literal["concave", "convex"] | None = None
    lipschitz: float | None = None
    size: float | None = None
    extent: Tensor | None = None
    precision: float = 0.0
    solid: Shape | None = None
    clearance: float = 0.0
    stretch: Tensor | None = None
    during: tuple[float, float] | None = None

    def stretched(self, values: Tensor) -> Tensor:
        """The columns in units in which a pair must keep the distance `size`."""
        return values if self.stretch is None else values * send(self.stretch, values.device)

    def applies_at(self, t: Any) -> Any:
        """Whether it must hold at a time, or at each of a tensor of times."""
        start, end = self.during or (-math.inf, math.inf)
        return (start <= t) & (t <= end)

    def applies_between(self, start: float, end: float) -> bool:
        """Whether it must hold at some time from `start` to `end`, both included."""
        return self.during is None or (self.during[0] <= end and start <= self.during[1])

    def within(self, start: float, end: float) -> Gauge:
        """For a plan over these times. The first routes avoid only walls that stand throughout."""
        if self.applies_at(start) and self.applies_at(end):
            return replace(self, during=None)
        return replace(self, kind="point" if self.kind == "wall" else self.kind)

    def slack(self, values: Tensor) -> Tensor:
        """The least slack among the faces, `(...)`."""
        slacks = self.slacks(values)
        return slacks[..., 0] if slacks.shape[-1] == 1 else slacks.amin(-1)

    def sure_slack(self, values: Tensor) -> Tensor:
        """The slack for a verdict, which an interpolated distance must not overstate."""
        if self.solid is None:
            return self.slack(values)
        return self.solid.lower_bound(values, self.clearance) - self.clearance

    def slack_and_gradient(self, values: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            values = values.detach().requires_grad_()
            slack = self.slack(values)
            return slack.detach(), self.gradient(slack.sum(), values)

    def gradient(self, total: Tensor, values: Tensor) -> Tensor:
        """The gradient in `values` of `total`, a scalar that was computed from their slacks."""
        if not total.requires_grad:
            raise ValueError(
                f"{self.name} gives no gradient, so the planner cannot tell which way is out. "
                "Compute a signed distance with torch operations, or use Obstacle.grid."
            )
        (gradient,) = torch.autograd.grad(total, values, materialize_grads=True)
        # A norm written with a square root has a NaN gradient at 0, where 0 is a subgradient.
        return gradient.nan_to_num(0, 0, 0)


@contextmanager
def own_gradients() -> Iterator[None]:
    """Like `no_grad`, but `enable_grad` works inside it even if the caller is in inference mode."""
    # Leaving inference mode also resets autograd's other settings, so it is left only if it is on.
    outside = torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()
    with outside, torch.no_grad():
        yield


def checked_slack(function: Callable[..., Tensor], name: str, *arguments: Tensor) -> Tensor:
    """Call a user's function on rows `(P, ...)`. One with float32 parameters gets float32."""
    try:
        slack = function(*arguments)
    except RuntimeError as error:
        if not any(word in str(error).lower() for word in ("dtype", "double")):
            raise
        slack = function(*(each.float() for each in arguments))
    count = len(arguments[0])
    is_tensor = isinstance(slack, Tensor)
    if not (is_tensor and slack.is_floating_point() and slack.shape in ((count,), (count, 1))):
        got = f"{slack.dtype} {tuple(slack.shape)}" if is_tensor else type(slack).__name__
        raise ValueError(
            f"{name} must return a floating tensor with one number for each of the {count} points, "
            f"negative where it is broken, got {got}."
        )
    if not slack.isfinite().all():
        point = arguments[len(arguments) // 2][(~slack.flatten().isfinite()).nonzero()[0, 0]]
        raise ValueError(
            f"{name} gives NaN or infinity at {point.tolist()}. Make it finite everywhere."
        )
    return slack.double().reshape(count, 1)
