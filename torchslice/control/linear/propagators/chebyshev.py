"""Piecewise Chebyshev interpolation in time, with its quadrature and minimization.

A function on an interval is held as its values at the 17 Chebyshev–Lobatto nodes. For a smooth
function the Chebyshev coefficients fall geometrically, so the last ones estimate the error, and an
interval on which they are not small is halved. Integrals use the Clenshaw–Curtis weights.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Times = NDArray[np.float64]

_DEGREES = np.arange(17)
# Both ends are nodes, so that a jump or a boundary layer next to one is seen.
NODES = (1 - np.cos(np.pi * _DEGREES / _DEGREES[-1])) / 2


def _polynomials(fractions: Times) -> Times:
    return np.cos(np.arccos((2 * fractions - 1).clip(-1, 1))[..., None] * _DEGREES)


_TO_COEFFICIENTS = np.linalg.inv(_polynomials(NODES))
_WEIGHTS = (1 / (1 - _DEGREES[::2] ** 2)) @ _TO_COEFFICIENTS[::2]


def nodes_between(start: Times, end: Times) -> Times:
    """The (..., 17) nodes of each interval, a hair inside it: a jump at an end is not its own."""
    start, end = start[..., None], end[..., None]
    return np.clip(
        start + (end - start) * NODES, np.nextafter(start, end), np.nextafter(end, start)
    )


def interpolate(values: Tensor, fractions: Times) -> Tensor:
    """From (..., 17, a, b) values at the nodes to (..., F, a, b) at (..., F) fractions."""
    basis = torch.from_numpy(_polynomials(fractions) @ _TO_COEFFICIENTS)
    return (basis @ values.flatten(-2)).unflatten(-1, values.shape[-2:])


def differentiate(values: Tensor) -> Tensor:
    """The derivative of (..., 17, a, b) values at the nodes, on an interval of length 1."""
    slopes = np.polynomial.chebyshev.chebder(_TO_COEFFICIENTS, scl=2)
    matrix = torch.from_numpy(_polynomials(NODES)[:, :-1] @ slopes)
    return (matrix @ values.flatten(-2)).unflatten(-1, values.shape[-2:])


def interpolation_error(values: Tensor) -> Tensor:
    """The size of the last coefficients of (..., 17, a, b) values, entry by entry."""
    last = torch.from_numpy(_TO_COEFFICIENTS[-3:]) @ values.detach().flatten(-2)
    return last.abs().amax(-2).unflatten(-1, values.shape[-2:])


def locate(
    edges: Times, times: Times, side: Literal["left", "right"] = "right"
) -> NDArray[np.intp]:
    """The interval that holds each time; at an edge, the one on that side of it."""
    return edges[1:-1].searchsorted(times, side)


def integrate_squares(factor: Callable[[Times], Tensor], grid: Times, breaks: Times) -> Tensor:
    """∫ FᵀF dt over each step of `grid`, (K, n, n), for an F(t) that is smooth between `breaks`."""
    edges = np.union1d(grid, breaks[breaks < grid[-1]])
    start, end = edges[:-1], edges[1:]
    total = torch.zeros((), dtype=torch.float64, device="cpu")
    # Only a few pieces of a step are ever hard; any more than this are chasing rounding noise.
    most_pieces = 4 * len(start) + 4096
    while len(start):
        step = torch.from_numpy(locate(grid, start))
        values = factor(nodes_between(start, end).ravel()).unflatten(0, (len(start), -1))
        squares = values.mT @ values * torch.from_numpy(end - start)[:, None, None, None]
        pieces = torch.einsum("j,qjab->qab", torch.from_numpy(_WEIGHTS), squares)
        total = total.expand(len(grid) - 1, *pieces.shape[1:])
        scale = total.index_add(0, step, pieces).detach().diagonal(dim1=1, dim2=2)[step].sqrt()
        allowed = 1e-8 * scale[:, :, None] * scale[:, None, :] + 1e-300
        rough = (interpolation_error(squares) > allowed).flatten(1).any(1).numpy()
        middle = (start + end) / 2
        rough &= (start < middle) & (middle < end) & (len(start) <= most_pieces)
        total = total.index_add(0, step[~rough], pieces[~rough])
        start, end = np.r_[start[rough], middle[rough]], np.r_[middle[rough], end[rough]]
    return total


def minimize(function: Callable[[Times], Tensor], edges: Times) -> float:
    """The time at which a scalar function, well resolved by the nodes of `edges`, is least."""
    with torch.no_grad():
        times = np.unique(nodes_between(edges[:-1], edges[1:]))
        values = function(times).numpy()
        padded = np.r_[np.inf, values, np.inf]
        dips = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
        dips = dips[np.argsort(values[dips], kind="stable")[:64]]
        low, high = times[np.maximum(dips - 1, 0)], times[np.minimum(dips + 1, len(times) - 1)]
        rows = np.arange(len(dips))
        for _ in range(12):
            times = np.linspace(low, high, 17, axis=1)
            values = function(times.ravel()).numpy().reshape(times.shape)
            best = values.argmin(1)
            low, high = times[rows, np.maximum(best - 1, 0)], times[rows, np.minimum(best + 1, 16)]
        return float(times.ravel()[values.argmin()])
