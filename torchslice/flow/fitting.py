"""Fit the tables of a flow. Nothing here takes a gradient step."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchslice.flow import arrival, coordinates, knots, maps, stopping
from torchslice.flow.ends import Density, as_sample
from torchslice.flow.layers import MAX_DIRECTIONS, Layer, grow
from torchslice.flow.samples import Sample

FEWEST_POINTS = 10  # below this nothing can be held out, so there are no layers


class Fit(NamedTuple):
    tables: maps.Tables
    coordinate_errors: Tensor
    problem: str | None


def fit(
    source: Sample | Density,
    target: Sample | Density,
    rng: np.random.Generator,
    *,
    max_layers: int,
    tolerance: float,
) -> Fit:
    start, goal = as_sample(source, target, rng), as_sample(target, source, rng)
    between_clouds = isinstance(source, Sample) and isinstance(target, Sample)
    normalizing = isinstance(source, Sample) and isinstance(target, Density)
    units = coordinates.choose_units(start, goal, sampled_backwards=normalizing)
    moved, index = units.standardize(start, 0), units.sliced.nonzero().flatten()
    x, y = moved.rows(index), units.standardize(goal, 1).rows(index)
    count = knots.knot_count(min(x.effective_size, y.effective_size))
    tables, cut_short = _change_of_units(units, count), False

    if len(index):
        density = None
        if normalizing and isinstance(target, Density):
            if not x.discrete().any():  # on atoms the likelihood would grow for ever
                density = target.standardized(units.centres[1], units.scales[1], index)
            tables.entry_knots[:, index] = entry = knots.plain_knots(x, y, count, rng)
            x = knots.map_rows(entry, x)

        tamed = coordinates.without_outliers(x), coordinates.without_outliers(y)
        axes, stretches, layers, cut_short = _fit_layers(*tamed, density, count, max_layers, rng)
        tables.axes[index[:, None], index], tables.stretches[index] = axes, stretches
        tables = _with_layers(tables, layers, index)
        x = x.at(maps.stretch(axes, stretches, x.values))
        for layer in layers:
            x = layer.move(x)

        tables.exit_knots[:, index] = final = (
            knots.close_knots(x, y, count)
            if between_clouds
            else knots.plain_knots(x, y, count, rng)
        )
        moved.values[index] = knots.map_rows(final, x).values

    arrived = moved.at(units.centres[1, :, None] + units.scales[1, :, None] * moved.values)
    errors, problem = arrival.judge(arrived, goal, units.scales[0], tolerance, rng)
    if cut_short and not problem:
        problem = f"held-out points were still gaining at max_layers={max_layers}. Raise it"
    return Fit(tables, errors, problem)


def _fit_layers(
    x: Sample, y: Sample, density: Density | None, count: int, limit: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor, list[Layer], bool]:
    """Axes, stretches and layers from x to y, and whether `limit` cut the layers short."""
    if len(x.values) == 1 or min(len(x), len(y)) < FEWEST_POINTS:
        return *coordinates.match_covariances(x, y), [], False
    (x_fit, x_held), (y_fit, y_held) = stopping.split(x), stopping.split(y)
    linear = coordinates.match_covariances(x_fit, y_fit)
    layers, cut_short = stopping.best_layers(
        grow(x_fit.at(maps.stretch(*linear, x_fit.values)), y_fit, count, rng),
        x_held.at(maps.stretch(*linear, x_held.values)),
        stopping.HeldOutDivergence(density) if density else stopping.HeldOutDistance(y_held, rng),
        limit,
    )
    if min(x_fit.effective_size, y_fit.effective_size) < 4 * stopping.HELD_OUT:
        # A small sample cannot spare its held-out points: fit again on all, to the same depth.
        linear = coordinates.match_covariances(x, y)
        again = grow(x.at(maps.stretch(*linear, x.values)), y, count, rng)
        layers = list(itertools.islice(again, len(layers)))
    probes = x[:256].at(maps.stretch(*linear, x[:256].values))
    kept = stopping.invertible_part(layers, probes)
    return *linear, kept, cut_short and len(kept) == limit


def _change_of_units(units: coordinates.Units, count: int) -> maps.Tables:
    """The flow that only changes units, with room for layers of `count` knots."""
    size = len(units.sliced)
    width = min(max(int(units.sliced.sum()), 1), MAX_DIRECTIONS)
    new = units.scales.new_ones
    return maps.Tables(
        units.centres,
        units.scales,
        entry_knots=knots.identity_knots(size, count),
        axes=new(size).diag(),
        stretches=new(size),
        frames=new(0, width, size),
        knots=new(0, 2, width, count),
        exit_knots=knots.identity_knots(size, count),
    )


def _with_layers(tables: maps.Tables, layers: list[Layer], columns: Tensor) -> maps.Tables:
    """Add layers that were fitted on some of the columns."""
    if not layers:
        return tables
    frames = torch.stack([layer.frame for layer in layers])
    wide = frames.new_zeros(*frames.shape[:2], len(tables.axes)).index_copy(2, columns, frames)
    return tables._replace(frames=wide, knots=torch.stack([layer.knots for layer in layers]))
