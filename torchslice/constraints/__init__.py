"""What a plan must respect on its way: pass a list of these as `constraints=`."""

from torchslice.constraints.base import Constraint
from torchslice.constraints.limits import Bounds, InputBounds, InputLimit, StateLimit
from torchslice.constraints.obstacles import Obstacle
from torchslice.constraints.separation import Separation

__all__ = [
    "Bounds",
    "Constraint",
    "InputBounds",
    "InputLimit",
    "Obstacle",
    "Separation",
    "StateLimit",
]
