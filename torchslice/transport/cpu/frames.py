"""Draw random frames through `frame_kernels`. `slicing.quick` chooses among these functions."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchslice import directions
from torchslice._core.seeds import torch_generator
from torchslice.transport.cpu import frame_kernels
from torchslice.transport.cpu.jit import Array

_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


def _gram_schmidt(count: int, dimension: int, generator: Generator | None, dtype: Any) -> Array:
    out = np.empty((count, dimension), dtype)
    frame_kernels.orthonormalize(directions.frame_normals(count, dimension, generator).numpy(), out)
    return out


def small_frames(
    count: int, dimension: int, dtype: torch.dtype, generator: Generator | None
) -> Tensor:
    """`directions.frames`, to rounding."""
    return torch.from_numpy(_gram_schmidt(count, dimension, generator, _NUMPY_TYPES[dtype]))


@lru_cache(maxsize=8)
def _even_lines(count: int, dimension: int) -> Array:
    return directions.even_lines(count, dimension).numpy()


def turned_lines(
    count: int, dimension: int, dtype: torch.dtype, generator: Generator | None
) -> Tensor:
    """`directions.low_discrepancy` in two or three dimensions, to rounding."""
    turn = _gram_schmidt(dimension, dimension, generator, np.float64)
    return torch.from_numpy(_even_lines(count, dimension).dot(turn).astype(_NUMPY_TYPES[dtype]))


@lru_cache(maxsize=4)
def _basis(dimension: int, dtype: torch.dtype) -> Array:
    """A fixed random frame to mix. Mixing the coordinate axes would suit some data badly."""
    return (
        directions.frames(dimension, dimension, torch_generator(0)).to(dtype).contiguous().numpy()
    )


def mixed_frames(
    count: int, dimension: int, dtype: torch.dtype, generator: Generator | None
) -> Tensor:
    """Orthonormal frames of uniform directions, at O(n² log n) each."""
    basis = _basis(dimension, dtype)
    state = torch.empty(1, dtype=torch.int64, device="cpu").random_(generator=generator)
    out = np.empty((-(-count // dimension), dimension, dimension), basis.dtype)
    for frame in out:
        frame_kernels.mix_frame(basis, state.numpy().view(np.uint64), frame)
    return torch.from_numpy(out.reshape(-1, dimension)[:count])
