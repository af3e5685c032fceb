"""How many layers to keep, judged on points that the layers have not seen."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchslice.flow import splines
from torchslice.flow.ends import Density
from torchslice.flow.layers import BLUR, Layer, random_directions
from torchslice.flow.samples import Sample, row_distances

HELD_OUT = 1024  # points of each end, at most
CHECK_EVERY = 8  # layers
PATIENCE = 24  # layers
ROUND_TRIP = 1e-10  # standard deviations
PROGRESS = 0.01  # the least gain that counts: relative for a distance, in nats for a likelihood


def split(sample: Sample) -> tuple[Sample, Sample]:
    """Points to fit on, and points to judge by."""
    count = min(len(sample) // 5, HELD_OUT)
    return sample[:-count], sample[-count:]


class HeldOutDistance:
    """The log of the mean distance to the other sample's nearest point, plus SW₂/4.

    The first term sees the fine shape, which random slices miss; the second sees misplaced mass.
    """

    def __init__(self, target: Sample, rng: np.random.Generator) -> None:
        self.target = target
        self.directions = random_directions(len(target.values), rng)

    def __call__(self, moved: Sample, log_det: Tensor) -> float:
        sliced = row_distances(moved.along(self.directions), self.target.along(self.directions))
        x, y = moved.values.float(), self.target.values.float()
        squares = torch.addmm(y.square().sum(0), x.T, y, alpha=-2).add_(x.square().sum(0)[:, None])
        # Coming closer than the blur gains nothing, and wears out the inverse.
        there, back = (squares.amin(axis).clamp(min=(2 * BLUR) ** 2).sqrt() for axis in (1, 0))
        nearest = (there.numpy() @ moved.masses + back.numpy() @ self.target.masses) / 2
        return math.log(nearest + sliced.square().mean().sqrt().item() / 4)

    def gain(self, layer: Layer, before: Sample, after: Sample) -> float:
        """The fall in W₂² along the layer's own directions. It is negative for fitted noise.

        In many dimensions, a few informative directions are lost in the overall score.
        """
        if len(before.values) <= 2:
            return 0.0
        target = self.target.along(layer.frame)
        old, new = (row_distances(each.along(layer.frame), target) for each in (before, after))
        return (old.square() - new.square()).sum().item()


class HeldOutDivergence(NamedTuple):
    """The Kullback–Leibler divergence to a known density, up to a constant."""

    target: Density

    def __call__(self, moved: Sample, log_det: Tensor) -> float:
        return -float((self.target.log_prob(moved.values.T) + log_det).numpy() @ moved.masses)

    def gain(self, layer: Layer, before: Sample, after: Sample) -> float:
        return 0.0  # a likelihood adds up over directions, so it loses none


def best_layers(
    layers: Iterator[Layer], moved: Sample, score: HeldOutDistance | HeldOutDivergence, limit: int
) -> tuple[list[Layer], bool]:
    """Take layers while the held-out points `moved` gain by them.

    Returns those up to the best score, and whether `limit` cut the gains short.
    """
    taken: list[Layer] = []
    log_det = moved.values.new_zeros(len(moved))
    best = mark = score(moved, log_det)
    best_depth = mark_depth = 0
    while len(taken) < min(limit, mark_depth + PATIENCE):
        log_slopes: list[Tensor] = []
        gain = 0.0
        for layer in itertools.islice(layers, min(CHECK_EVERY, limit - len(taken))):
            before, moved = moved, layer.move(moved, log_slopes)
            gain += score.gain(layer, before, moved)
            taken.append(layer)
        log_det = sum(log_slopes, log_det)
        value = score(moved, log_det)
        confirmed = gain > BLUR**2 * CHECK_EVERY and value < best + PROGRESS
        if confirmed or value < best:
            best, best_depth = min(best, value), len(taken)
        if confirmed or value < mark - PROGRESS:
            mark, mark_depth = min(mark, value), len(taken)
    return taken[:best_depth], mark_depth == limit


def invertible_part(layers: list[Layer], points: Sample) -> list[Layer]:
    """Drop the last layers until `points` survive the trip there and back.

    Kneading a law onto a few repeated points can use up even the digits of float64.
    """
    while layers:
        moved = points
        for layer in layers:
            moved = layer.move(moved)
        x = moved.values
        inverses = splines.tabulate(torch.stack([layer.knots for layer in layers]).flip(1))
        for layer, pieces in zip(layers[::-1], inverses.flip(0), strict=True):
            x = splines.slide(layer.frame, pieces, x)
        if (x - points.values).abs().max() < ROUND_TRIP:
            break
        layers = layers[: len(layers) * 3 // 4]
    return layers
