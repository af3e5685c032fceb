"""Adaptive piecewise Chebyshev approximation of A(t) and B(t), as Chebfun does it.

The horizon is cut into panels on which both matrices are polynomials, to rounding. A panel whose
last Chebyshev coefficients are not small is split: at a jump if bisection finds one, and otherwise
in the middle. So the user need not say where a function jumps or bends.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchslice.control.linear.propagators.chebyshev import (
    Times,
    interpolation_error,
    nodes_between,
)

Evaluate = Callable[[Times], tuple[Tensor, Tensor]]

# More panels at first would catch shorter pulses, for 17 more calls of A and B each.
_FIRST_PANELS = 8
_MOST_PANELS = 4096
# After this many splits, check that the functions are not random before splitting on.
_SUSPICIOUS_SPLITS = 32
_TOLERANCE = 1e-13
# What a function that computes in float32 leaves in the last coefficients.
_SINGLE_PRECISION_NOISE = 2e-6


class _Panel(NamedTuple):
    start: float
    end: float
    matrices: tuple[Tensor, Tensor]
    error: float  # relative to each entry's own size, so that units do not matter
    coarse_error: float  # relative to the largest entry


def sample_panels(
    evaluate: Evaluate, horizon: float, breakpoints: Sequence[float]
) -> tuple[Times, Tensor, Tensor]:
    """Return the edges (P+1,), and A (P, 17, n, n) and B (P, 17, n, m) at each panel's nodes."""
    edges = np.union1d(np.linspace(0, horizon, _FIRST_PANELS + 1), breakpoints)
    pending = [_sample(evaluate, start, end) for start, end in pairwise(edges)]
    panels: list[_Panel] = []
    limit = _MOST_PANELS + len(breakpoints)
    while pending:
        panel = pending.pop()
        if panel.error * (panel.end - panel.start) <= _TOLERANCE * horizon:
            panels.append(panel)
            continue
        cut = _cut(evaluate, panel)
        halves = [_sample(evaluate, panel.start, cut), _sample(evaluate, cut, panel.end)]
        no_better = min(half.error for half in halves) > panel.error / 16
        if no_better and panel.coarse_error < _SINGLE_PRECISION_NOISE:
            panels.append(panel)
        else:
            pending += halves
        if len(panels) + len(pending) == len(edges) + _SUSPICIOUS_SPLITS:
            _require_repeatable(evaluate, panel)
        if len(panels) + len(pending) > limit:
            raise ValueError(
                f"A(t) and B(t) must be piecewise smooth, but {limit} pieces do not resolve them "
                f"near t = {cut:.6g}. Compute them in float32 or "
                "float64; list the corners of a long table in `breakpoints`."
            )
    panels.sort(key=lambda panel: panel.start)
    return (
        np.array([0.0, *(panel.end for panel in panels)]),
        torch.stack([panel.matrices[0] for panel in panels]),
        torch.stack([panel.matrices[1] for panel in panels]),
    )


def _sample(evaluate: Evaluate, start: float, end: float) -> _Panel:
    matrices = evaluate(nodes_between(np.array(start), np.array(end)))
    error = coarse_error = 0.0
    for values in matrices:
        size = values.detach().abs().amax(0)
        if (largest := float(size.max())) > 1e-290:
            tail = interpolation_error(values)
            # The floor keeps an entry that is only rounding noise from being chased.
            error = max(error, float((tail / (size + 1e-3 * largest)).max()))
            coarse_error = max(coarse_error, float(tail.max()) / largest)
    return _Panel(start, end, matrices, error, coarse_error)


def _cut(evaluate: Evaluate, panel: _Panel) -> float:
    """Where to split a panel: at a jump if bisection finds one, else in the middle."""
    middle = (panel.start + panel.end) / 2
    if panel.coarse_error < _SINGLE_PRECISION_NOISE:
        return middle
    values = _entries(panel.matrices)
    gap = int(values.diff(dim=0).abs().amax(1).argmax())
    low, high = nodes_between(np.array(panel.start), np.array(panel.end))[gap : gap + 2]
    before, after = values[gap], values[gap + 1]
    height = (after - before).abs().max()
    while high - low > math.ulp(high):
        time = (low + high) / 2
        value = _entries(evaluate(np.array([time])))[0]
        if (value - before).abs().max() > (after - value).abs().max():
            high, after = time, value
        else:
            low, before = time, value
        if (after - before).abs().max() < height / 4:
            return middle
    return float(high)


def _require_repeatable(evaluate: Evaluate, panel: _Panel) -> None:
    again = _sample(evaluate, panel.start, panel.end)
    if not torch.allclose(_entries(again.matrices), _entries(panel.matrices)):
        raise ValueError(
            "A(t) and B(t) must depend on t alone, but two calls at the same time differ. "
            "Draw any noise beforehand, and put modules with dropout in eval mode."
        )


def _entries(matrices: tuple[Tensor, Tensor]) -> Tensor:
    return torch.cat([values.detach().flatten(1) for values in matrices], dim=1)
