"""How near a run came, measured in physical coordinates on directions that no run has seen.

Plain sorting computes it, so the library does not grade itself.
"""

from __future__ import annotations

import torch
from torch import Tensor

MEASURING_SEED = 7_654_321


def wasserstein_by_column(x: Tensor, y: Tensor) -> Tensor:
    """The exact 1-D W₂ between matching columns of x (N, L) and y (M, L), as (L,)."""
    x, y = (each.detach().double().T.contiguous().sort().values for each in (x, y))
    n, m = x.shape[1], y.shape[1]
    # In units of 1/(n·m), both quantile functions are constant between these levels.
    levels = torch.cat([torch.arange(n + 1) * m, torch.arange(m + 1) * n]).unique()
    gaps = x[:, levels[:-1] // m] - y[:, levels[:-1] // n]
    return (gaps.square() @ levels.diff().double() / (n * m)).sqrt()


def sliced_distance(x: Tensor, y: Tensor, directions: int = 512) -> float:
    """SW₂ between two equally weighted clouds, on the same random directions at every call."""
    generator = torch.Generator().manual_seed(MEASURING_SEED)
    size = x.shape[1]
    # Whole orthonormal frames measure a shift of the mean without any sampling error.
    noise = torch.randn(-(-directions // size), size, size, generator=generator).double()
    theta = torch.linalg.qr(noise).Q.mT.reshape(-1, size)[:directions].T
    return (
        wasserstein_by_column(x.double() @ theta, y.double() @ theta).square().mean().sqrt().item()
    )


def distance_left(source: Tensor, final: Tensor, target: Tensor, directions: int = 512) -> float:
    """The final sliced distance to the target, as a fraction of the initial one."""
    return sliced_distance(final, target, directions) / sliced_distance(source, target, directions)


def column_errors(final: Tensor, target: Tensor) -> Tensor:
    """Each column's 1-D W₂ to the target, in the target's standard deviations, as (n,)."""
    return wasserstein_by_column(final, target) / target.std(0)
