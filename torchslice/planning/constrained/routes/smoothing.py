"""Ways to follow a schedule with no search at all, which a failed search falls back on.

Take the corners pₖ at steps of duration τ, no two successive ones further than h apart.

- The cubic B-spline with those control points has speed at most h/τ and acceleration at most 2h/τ².
  It cuts each corner by up to h/3, for which a lattice usually has room.
- The polygon is the schedule itself, and suits a plant that is driven by velocity.
- With a stop at every corner, robots are where they would be on the polygon, only at other times.
  So that is as clear, for a speed of 1.5 h/τ and an acceleration of 6h/τ².
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor


def smoothings(corners: Tensor, knots: Tensor, times: Tensor) -> Iterator[Tensor]:
    """Each of the three at `times`, `(R, Q, d)`, for `corners` `(R, K, d)` at the times `knots`."""
    steps = (torch.searchsorted(knots, times, right=True) - 1).clamp(0, len(knots) - 2)
    s = ((times - knots[steps]) / knots.diff()[steps]).to(corners)[:, None]
    before, first, last, after = (
        corners[:, (steps + shift).clamp(0, len(knots) - 1).to(corners.device)]
        for shift in (-1, 0, 1, 2)
    )
    bends = (1 - s) ** 3 * (before - 2 * first + last) + s**3 * (first - 2 * last + after)
    yield first.lerp(last, s) + bends / 6
    yield first.lerp(last, s)
    yield first.lerp(last, s * s * (3 - 2 * s))
