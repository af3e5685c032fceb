"""Batches of polygonal paths, each given by its corners `(R, L, d)`."""

from __future__ import annotations

import torch
from torch import Tensor


def interpolate(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Piecewise linear, for each row: `at` `(R, Q)`, `knots` `(R, K)` and `values` `(R, K, d)`."""
    after = torch.searchsorted(knots.contiguous(), at.contiguous()).clamp(1, knots.shape[1] - 1)
    rows = torch.arange(len(at), device=at.device)[:, None]
    low, high = knots[rows, after - 1], knots[rows, after]
    fractions = ((at - low) / (high - low).clamp_min(1e-300)).clamp(0, 1)
    return values[rows, after - 1].lerp(values[rows, after], fractions[..., None])


def resampled(paths: Tensor, steps: int) -> Tensor:
    """The same paths in so many steps. If that is more than they have, no corner is cut."""
    old, new = (torch.arange(count).to(paths) for count in (paths.shape[1], steps + 1))
    places = old * (steps / (len(old) - 1))
    places = places.round() if len(new) >= len(old) else places
    return interpolate(new.expand(len(paths), -1), places.expand(len(paths), -1), paths)


def running(steps: Tensor) -> Tensor:
    return torch.nn.functional.pad(steps.cumsum(1), (1, 0))


def arc_lengths(corners: Tensor) -> Tensor:
    return running(corners.diff(dim=1).norm(dim=-1))
