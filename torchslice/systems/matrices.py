"""What `LinearSystem` and `DiscreteSystem` share: they hold A, B and a drift as a torch module."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchslice._core.pickling import Stored
from torchslice.control.motion import Motion
from torchslice.control.solver import TrajectorySolver
from torchslice.control.system import System
from torchslice.systems import coefficients
from torchslice.systems.snapshot import LinearSnapshot


class MatrixSystem(Stored, nn.Module, System):
    """Holds A, B and a drift in any form, and answers through a snapshot of their values."""

    A: Any
    B: Any
    drift: Any
    has_exact_metric = True

    def __init__(self, A: Any, B: Any, drift: Any) -> None:
        super().__init__()
        for name, value in (("A", A), ("B", B), ("drift", drift)):
            absent = value is None and name == "drift"
            if absent or callable(value) or isinstance(value, nn.Parameter):
                setattr(self, name, value)
            else:
                self.register_buffer(name, coefficients.as_matrix(value, name))

    @abstractmethod
    def snapshot(self) -> LinearSnapshot: ...

    def linear(self, purpose: str) -> LinearSnapshot:
        return self.snapshot()

    def trajectory_solver(self) -> TrajectorySolver:
        return self.snapshot().trajectory_solver()

    def correction(self, t: float, errors: Tensor, step: float | None) -> Tensor:
        return self.snapshot().correction(t, errors, step)

    def velocity(self, t: float, x: Tensor, u: Tensor) -> Tensor:
        return self.snapshot().velocity(t, x, u)

    def connect(self, starts: Tensor, goals: Tensor) -> Motion:
        return self.snapshot().connect(starts, goals)

    def coast(self, starts: Tensor) -> Tensor:
        return self.snapshot().coast(starts)

    def normalize(self, offsets: Tensor) -> Tensor:
        return self.snapshot().normalize(offsets)

    def extra_repr(self) -> str:
        return (
            f"states={self.state_dimension}, inputs={self.input_dimension}, horizon={self.horizon}"
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a move between devices, but not a cast or a move that loses the values."""

        def lossless(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            if result.is_meta:
                return tensor
            widened = torch.promote_types(tensor.dtype, result.dtype) == result.dtype
            return result if widened else tensor.to(result.device)

        return super()._apply(lossless, recurse)


def state_space_matrices(sys: Any) -> tuple[Any, Any, Any]:
    """A, B and dt of a python-control or SciPy model."""
    if not (hasattr(sys, "A") and hasattr(sys, "B") and hasattr(sys, "dt")):
        raise ValueError(
            "system must be a LinearSystem, or a state-space model of python-control or SciPy, "
            f"got {type(sys).__name__}. Build one with LinearSystem(A, B), or convert a "
            "transfer function with control.ss(...) or .to_ss()."
        )
    return (
        coefficients.as_matrix(sys.A, "A").clone(),
        coefficients.as_matrix(sys.B, "B").clone(),
        sys.dt,
    )
