"""The tables of a fitted flow, and the map that they define."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.flow import splines

CHUNK = 16_384  # points that pass through all the layers together, to stay in cache


class Tables(NamedTuple):
    """The stages of a flow, in order, between standardizing and undoing it.

    Everything is float64: a deep stack of steep maps is not invertible in less.
    """

    centres: Tensor  # (2, n), of the source and of the target
    scales: Tensor  # (2, n)
    entry_knots: Tensor  # (2, n, J), one spline a column
    axes: Tensor  # (n, n), orthonormal rows
    stretches: Tensor  # (n,), the factor along each axis
    frames: Tensor  # (L, k, n), orthonormal rows
    knots: Tensor  # (L, 2, k, K)
    exit_knots: Tensor  # (2, n, J), one spline a column


def stretch(axes: Tensor, factors: Tensor, x: Tensor) -> Tensor:
    """Scale points x (n, N) along orthonormal axes."""
    return axes.T @ (factors[:, None] * (axes @ x))


def push(
    tables: Tables, points: Tensor, *, inverse: bool = False, log_det: bool = False
) -> tuple[Tensor, Tensor]:
    """Map points (..., n), giving their images and log|det J| (...), in float64.

    Without `log_det` the second result is only zeros.
    """
    start, end = (1, 0) if inverse else (0, 1)
    factors = 1 / tables.stretches if inverse else tables.stretches
    linear_log_det = (factors * tables.scales[end] / tables.scales[start]).log().sum()
    entry, layers, final = (
        splines.tabulate(knots.flip(-3) if inverse else knots)
        for knots in (tables.entry_knots, tables.knots, tables.exit_knots)
    )
    stages: list[Callable[[Tensor, list[Tensor] | None], Tensor]] = [
        partial(splines.evaluate, entry),
        lambda x, _: stretch(tables.axes, factors, x),
        *(partial(splines.slide, *layer) for layer in zip(tables.frames, layers, strict=True)),
        partial(splines.evaluate, final),
    ]

    images, log_dets = [], []
    for chunk in points.reshape(-1, points.shape[-1]).split(CHUNK):
        x = ((chunk.double() - tables.centres[start]) / tables.scales[start]).T
        log_slopes: list[Tensor] | None = [] if log_det else None
        for stage in reversed(stages) if inverse else stages:
            x = stage(x, log_slopes)
        images.append(tables.centres[end] + tables.scales[end] * x.T)
        log_dets.append(sum(log_slopes, linear_log_det) if log_slopes else x.new_zeros(len(chunk)))
    image = torch.cat(images).reshape(points.shape).contiguous()
    return image, torch.cat(log_dets).reshape(points.shape[:-1])
