"""Fit nearly the shortest map between two clouds, in standardized columns."""

from __future__ import annotations

import itertools

from torch import Tensor

from torchslice.flow.fitting import affine, knots, samples, stopping
from torchslice.flow.fitting.layers import Layer, as_route, grow
from torchslice.flow.fitting.settings import FEWEST_POINTS, Fitted, Settings, can_spare, split
from torchslice.flow.transforms.stages import Columns, Inverse, Route, Slices, Stretch, moved
from torchslice.laws.cloud import Cloud

JUDGES = 1024  # held-out points of each end that are compared pair by pair


def fit_shortest(source: Cloud, target: Cloud, settings: Settings, *, smooth: bool) -> Fitted:
    """`smooth` keeps the map of each column as plain as it can be, for the sake of a density."""
    units = affine.choose_units(source, target)
    index = units.sliced.nonzero()[:, 0]
    if not len(index):
        return Fitted.plain([units.source, Inverse(units.target)])
    x = samples.columns(moved([units.source], source), index)
    y = samples.columns(moved([units.target], target), index)

    def finish(x: Cloud, y: Cloud, stretch: Stretch, layers: list[Layer]) -> Route:
        """Add a last spline for each column, and make room for the constant columns."""
        count = knots.FINER * knots.knot_count(min(map(samples.effective_size, (x, y))))
        x = moved([stretch, *as_route(layers)], x)
        last = knots.identity_knots(source.points, count)
        last[:, index] = (
            knots.plain_knots(x, y, count, settings.generator)
            if smooth
            else knots.close_knots(x, y, count)
        )

        def widened(rows: Tensor) -> Tensor:
            return rows.new_zeros(*rows.shape[:-1], source.dimension).index_copy(-1, index, rows)

        return [
            units.source,
            Stretch(widened(stretch.axes), stretch.factors),
            *(Slices(widened(slices.frames), slices.knots) for slices in as_route(layers)),
            Columns(last),
            Inverse(units.target),
        ]

    start, goal = affine.without_outliers(x), affine.without_outliers(y)
    if min(x.size, y.size) < FEWEST_POINTS:
        return Fitted.plain(finish(x, y, affine.match_covariances(start, goal), []))

    (start_fit, start_held), (goal_fit, goal_held) = split(start), split(goal)
    stretch = affine.match_covariances(start_fit, goal_fit)
    layers, cut_short = stopping.best_layers(
        grow(moved([stretch], start_fit), goal_fit, settings),
        moved([stretch], samples.head(start_held, JUDGES)),
        stopping.HeldOutDistance(samples.head(goal_held, JUDGES)),
        settings.max_layers if len(index) > 1 else 0,
    )
    trial = finish(split(x)[0], split(y)[0], stretch, layers)
    if not (can_spare(x) and can_spare(y)):
        stretch = affine.match_covariances(start, goal)
        layers = list(itertools.islice(grow(moved([stretch], start), goal, settings), len(layers)))
    layers = stopping.invertible_part(layers, moved([stretch], samples.head(start, 256)).points)
    route = finish(x, y, stretch, layers)
    return Fitted(route, trial, cut_short and len(layers) == settings.max_layers)
