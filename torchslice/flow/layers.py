"""The sliced iteration, recorded one layer at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchslice.flow import splines
from torchslice.flow.knots import layer_knots
from torchslice.flow.samples import Sample

MAX_DIRECTIONS = 16  # in one layer
SEARCH_POINTS = 2048
SEARCH_STEPS = 12
BLUR = 0.01  # without it, layers would squeeze onto repeated points until the inverse was lost
GOLDEN = (math.sqrt(5) - 1) / 2


class Layer:
    def __init__(self, frame: Tensor, knots: Tensor) -> None:
        self.frame = frame  # (k, n)
        self.knots = knots  # (2, k, K)
        self.pieces = splines.tabulate(knots)

    def move(self, sample: Sample, log_slopes: list[Tensor] | None = None) -> Sample:
        return sample.at(splines.slide(self.frame, self.pieces, sample.values, log_slopes))


def grow(
    source: Sample, target: Sample, knot_count: int, rng: np.random.Generator
) -> Iterator[Layer]:
    """Yield, without end, the layers that carry `source` towards `target`."""
    target = target.at(target.values + torch.from_numpy(rng.normal(0, BLUR, target.values.shape)))
    phase = rng.random()
    for index in itertools.count():
        if len(source.values) == 2:
            frame = _rotation((phase + index * GOLDEN) * math.pi / 2)
        else:
            frame = informative_frame(source, target, rng)
        # Short first steps average over many frames, which keeps the map near the optimal one.
        step = min(0.1 + 0.03 * index, 0.75)
        knots = layer_knots(source.along(frame), target.along(frame), knot_count, step, rng)
        yield (layer := Layer(frame, knots))
        source = layer.move(source)


def _rotation(angle: float) -> Tensor:
    cos, sin = math.cos(angle), math.sin(angle)
    return torch.from_numpy(np.array([[cos, sin], [-sin, cos]]))


def informative_frame(source: Sample, target: Sample, rng: np.random.Generator) -> Tensor:
    """Orthonormal directions (k, n) along which the samples differ most.

    In many dimensions nearly every random projection looks Gaussian, so random directions are
    turned up the gradient of their own 1-D W₂², as in Dai and Seljak's sliced iterative flows.
    """
    count = min(SEARCH_POINTS, len(source), len(target))
    x, y = (each.draw(count, rng).values.float() for each in (source, target))
    start = rng.standard_normal((min(len(x), MAX_DIRECTIONS), len(x)))
    frame = _orthonormal(torch.from_numpy(start).float())
    for angle in np.linspace(0.8, 0, SEARCH_STEPS, endpoint=False):
        p, q = frame @ x, frame @ y
        i, j = (torch.from_numpy(each.numpy().argsort()) for each in (p, q))
        gaps = p.gather(1, i) - q.gather(1, j)
        gradient = p.scatter_(1, i, gaps) @ x.T - q.scatter_(1, j, gaps) @ y.T
        gradient -= (gradient * frame).sum(1, keepdim=True) * frame
        frame = _orthonormal(frame + angle * torch.nn.functional.normalize(gradient))
    return _orthonormal(frame.double())


def _orthonormal(rows: Tensor) -> Tensor:
    return torch.linalg.qr(rows.T).Q.T


def random_directions(dimension: int, rng: np.random.Generator) -> Tensor:
    """Unit vectors (32, n) to measure along."""
    return torch.nn.functional.normalize(torch.from_numpy(rng.standard_normal((32, dimension))))
