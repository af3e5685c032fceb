"""The quickest way to draw each kind of directions, which matters most on minibatches.

A random frame is the Q factor of a Gaussian matrix, and LAPACK's QR would dominate a small call.
Gram–Schmidt in a kernel replaces it in few dimensions. In many, Cholesky QR gives up to half a
frame, and random plane rotations give whole ones (see `transport.cpu.frame_kernels`).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial

import torch
from torch import Generator, Tensor

from torchslice._core.numerics import full_precision
from torchslice.directions import KINDS, unit_rows
from torchslice.transport.hooks import run_kernel

# From this dimension on, a QR decomposition costs more than the rest of a small call.
_HIGH_DIMENSION = 16

Drawer = Callable[[int, int, torch.dtype, Generator | None], Tensor]


def _plain(
    kind: str, count: int, dimension: int, dtype: torch.dtype, generator: Generator | None
) -> Tensor:
    return unit_rows(KINDS[kind](count, dimension, generator), dtype)


def _partial_frame(
    count: int, dimension: int, dtype: torch.dtype, generator: Generator | None
) -> Tensor:
    """Up to half a frame. So few Gaussian rows are well conditioned, so Cholesky does for QR."""
    rows = torch.randn(count, dimension, generator=generator, dtype=torch.float32, device="cpu")
    rows = rows.to(dtype)
    with full_precision(rows.device):
        factor = torch.linalg.cholesky(rows @ rows.T, upper=True)
        # Transposed, the rows are in the order that LAPACK wants, and need no copy.
        columns = torch.linalg.solve_triangular(factor, rows.T, upper=True, left=False)
    return unit_rows(columns.T, dtype)


@lru_cache(maxsize=64)
def quickest(kind: str, count: int, dimension: int, *, same: bool) -> Drawer:
    """A function of the count, the dimension, a dtype and a generator, that gives unit rows.

    With `same`, they equal those of `directions.KINDS[kind]`, to rounding. Without it, frames in
    high dimension come from a faster method. They are still orthonormal, and each row is uniform.
    """
    plain = partial(_plain, kind)
    if kind == "low_discrepancy" and count > dimension and dimension in (2, 3):
        name = "turned_lines"
    elif kind != "frames" or (same and dimension >= _HIGH_DIMENSION):
        return plain
    elif dimension < _HIGH_DIMENSION:
        name = "small_frames"
    elif 2 * count <= dimension:
        return _partial_frame
    else:
        name = "mixed_frames"
    return partial(run_kernel, "frames", name, plain)
