"""How many layers to keep, judged on points that the layers have not seen."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchslice.flow.fitting import samples
from torchslice.flow.fitting.layers import BLUR, Layer, as_route
from torchslice.flow.transforms.stages import backwards, push
from torchslice.laws.cloud import Cloud
from torchslice.slicing.unseen import unseen_distance

CHECK_EVERY = 8  # layers
ROUND_TRIP = 1e-10  # standard deviations
PROGRESS = 0.01  # the least gain that counts: relative for a distance, in nats for a likelihood


class HeldOutDistance:
    """The log of the mean distance to the other cloud's nearest point, plus SW₂/4.

    The first term sees the fine shape, which random slices miss; the second sees misplaced mass.
    """

    patience = 24  # layers
    least_gain = 0.0

    def __init__(self, target: Cloud) -> None:
        self.target = target

    def __call__(self, moved: Cloud, log_det: Tensor) -> float:
        x, y = moved.points.float(), self.target.points.float()
        squares = torch.addmm(y.square().sum(1), x, y.T, alpha=-2).add_(x.square().sum(1)[:, None])
        # Coming closer than the blur gains nothing, and wears out the inverse.
        there, back = (squares.amin(axis).clamp(min=(2 * BLUR) ** 2).sqrt() for axis in (1, 0))
        nearest = there.double() @ moved.probabilities + back.double() @ self.target.probabilities
        return math.log(nearest / 2 + unseen_distance(moved, self.target, 32) / 4)

    def gain(self, layer: Layer, before: Cloud, after: Cloud) -> float:
        """The fall in W₂² along the layer's own directions. It is negative for fitted noise.

        In many dimensions, a few informative directions are lost in the overall score.
        """
        if before.dimension <= 2:
            return 0.0
        target, old, new = (each.transformed(layer.frame) for each in (self.target, before, after))
        old_cost, new_cost = (samples.column_distances(c, target).square() for c in (old, new))
        return float((old_cost - new_cost).sum())


class HeldOutDivergence:
    """The Kullback–Leibler divergence to the standard normal, up to a constant."""

    patience = CHECK_EVERY
    least_gain = PROGRESS / 2  # less is as likely to be luck

    def __call__(self, moved: Cloud, log_det: Tensor) -> float:
        # Capped, so that one wild point does not decide for all.
        surprise = moved.points.square().clamp(max=100).sum(1) / 2
        return float((surprise - log_det) @ moved.probabilities)

    def gain(self, layer: Layer, before: Cloud, after: Cloud) -> float:
        return 0.0  # a likelihood adds up over directions, so it loses none


def best_layers(
    layers: Iterator[Layer], moved: Cloud, score: HeldOutDistance | HeldOutDivergence, limit: int
) -> tuple[list[Layer], bool]:
    """Take layers while the held-out points `moved` gain by them.

    Returns those up to the best score, and whether `limit` cut the gains short.
    """
    taken: list[Layer] = []
    log_det = moved.points.new_zeros(moved.size)
    best = mark = score(moved, log_det)
    best_depth = mark_depth = 0
    while len(taken) < min(limit, mark_depth + score.patience):
        log_slopes: list[Tensor] = []
        gain = 0.0
        for layer in itertools.islice(layers, min(CHECK_EVERY, limit - len(taken))):
            before, moved = moved, layer.move(moved, log_slopes)
            gain += score.gain(layer, before, moved)
            taken.append(layer)
        log_det = sum(log_slopes, log_det)
        value = score(moved, log_det)
        confirmed = gain > BLUR**2 * CHECK_EVERY and value < best + PROGRESS
        if confirmed or value < best - score.least_gain:
            best, best_depth = min(best, value), len(taken)
        if confirmed or value < mark - PROGRESS:
            mark, mark_depth = min(mark, value), len(taken)
    return taken[:best_depth], mark_depth == limit


def invertible_part(layers: list[Layer], points: Tensor) -> list[Layer]:
    """Drop the last layers until `points` survive the trip there and back.

    Kneading a law onto a few repeated points can use up even the digits of float64.
    """
    while layers:
        route = as_route(layers)
        if (push([*route, *backwards(route)], points)[0] - points).abs().max() < ROUND_TRIP:
            break
        layers = layers[: len(layers) * 3 // 4]
    return layers
