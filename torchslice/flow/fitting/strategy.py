"""Choose the kind of fit for a pair of laws, and judge what it gives."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.flow.fitting import affine, ends, samples, verdict
from torchslice.flow.fitting.gaussianization import fit_normalizing
from torchslice.flow.fitting.settings import FEWEST_POINTS, Fitted, Settings, split
from torchslice.flow.fitting.shortest import fit_shortest
from torchslice.flow.fitting.warps import fit_columns
from torchslice.flow.transforms.stages import Columns, Rotate, Route, backwards, moved
from torchslice.laws.cloud import Cloud
from torchslice.laws.moments import moments, units
from torchslice.laws.reading import Law
from torchslice.slicing.verdict import MOST_NOISE, sampling_noise

ENOUGH = 0.9 * MOST_NOISE


class Outcome(NamedTuple):
    route: Route
    coordinate_errors: Tensor
    problem: str | None


def fit(source: Law, target: Law, settings: Settings) -> Outcome:
    clouds = [law for law in (source, target) if isinstance(law, Cloud)]
    enough = all(cloud.size >= FEWEST_POINTS for cloud in clouds)
    if settings.covariates or (enough and not settings.shortest):
        return _through_normal(source, target, settings)
    outcome = _judged(_shortest(source, target, settings, warped=False), source, target, settings)
    if outcome.problem and clouds and enough:
        # In long-tailed columns the layers see only the few farthest points.
        other = _judged(_shortest(source, target, settings, warped=True), source, target, settings)
        return outcome if other.problem else other
    return outcome


def _reversed(fitted: Fitted) -> Fitted:
    return Fitted(backwards(fitted.route), backwards(fitted.trial), fitted.cut_short)


def _between(before: Route, fitted: Fitted, after: Route) -> Fitted:
    route, trial = ([*before, *each, *after] for each in fitted[:2])
    return Fitted(route, trial, fitted.cut_short)


def _shortest(source: Law, target: Law, settings: Settings, *, warped: bool) -> Fitted:
    if isinstance(source, Cloud) and not isinstance(target, Cloud):
        return _reversed(_shortest(target, source, settings, warped=warped))
    size = target.size if isinstance(target, Cloud) else 16_384
    count = min(max(4 * size, 2560), max(9216, size))
    entry, exit_ = (_warp(law, settings) if warped else [] for law in (source, target))
    start = moved(entry, ends.stand_in(source, count, settings.generator))
    goal = moved(exit_, ends.stand_in(target, count, settings.generator))
    fitted = fit_shortest(start, goal, settings, smooth=not isinstance(source, Cloud))
    return _between(entry, fitted, backwards(exit_))


def _warp(law: Law, settings: Settings) -> Route:
    if not isinstance(law, Cloud):
        return []
    discrete = samples.is_discrete(law)
    rescale = affine.robust_units(law, discrete)
    knots, _ = fit_columns(*split(moved([rescale], law)), discrete, settings, jointly=False)
    return [rescale, Columns(knots)]


def _through_normal(source: Law, target: Law, settings: Settings) -> Outcome:
    """Make the source standard normal, and undo the map that makes the target so."""
    first, second = (
        fit_normalizing(law, settings)
        if isinstance(law, Cloud)
        else Fitted.plain(ends.to_standard_normal(law))
        for law in (source, target)
    )
    turn: Route = []
    if settings.shortest or (isinstance(source, Cloud) and isinstance(target, Cloud)):
        # Any rotation keeps a standard normal. This one makes the paths shortest.
        slopes = _slopes(target, second.route, settings).T @ _slopes(source, first.route, settings)
        left, _, right = torch.linalg.svd(slopes)
        turn = [Rotate(left @ right)]
    route = [*first.route, *turn, *backwards(second.route)]

    if not isinstance(source, Cloud):
        fitted = _between([*first.route, *turn], _reversed(second), [])
    elif not isinstance(target, Cloud):
        fitted = _between([], first, [*turn, *backwards(second.route)])
    else:
        # The two ends need not have the same covariates, so each half is judged by itself.
        middle = ends.standard_normal(source.points[:, settings.covariates :])
        there = _judged(first, source, middle, settings)
        back = _judged(_reversed(second), middle, target, settings)
        return Outcome(route, back.coordinate_errors, back.problem or there.problem)
    return _judged(fitted, source, target, settings)


def _slopes(law: Law, route: Route, settings: Settings) -> Tensor:
    """The regression (n, n) of the standardized columns on their standard normal images."""
    given = settings.covariates if isinstance(law, Cloud) else 0
    cloud = samples.head(ends.stand_in(law, verdict.JUDGED, settings.generator), verdict.JUDGED)
    points = affine.without_outliers(samples.columns(cloud, slice(given, None)))
    centre, deviation = moments(points, samples.ALONE)
    standard = points.standardized(centre, units(centre, deviation)).points
    return (standard.T * cloud.probabilities) @ moved(route, cloud, given).points[:, given:]


def _judged(fitted: Fitted, source: Law, target: Law, settings: Settings) -> Outcome:
    given, clouds = settings.covariates, [w for w in (source, target) if isinstance(w, Cloud)]
    errors, problem = verdict.check(fitted.route, source, target, settings, held_out=False)
    normalizing = isinstance(source, Cloud) and not isinstance(target, Cloud)
    if problem and normalizing and not samples.is_discrete(clouds[0])[given:].any():
        # The fitted rows of a small table map too near the centre, although its law is right.
        route = backwards(fitted.route)
        problem = verdict.check(route, target, source, settings, held_out=False)[1]
    if not problem and clouds and min(cloud.size for cloud in clouds) >= FEWEST_POINTS:
        start, goal = (split(w)[1] if isinstance(w, Cloud) else w for w in (source, target))
        if sampling_noise(start, goal, samples.ALONE) < ENOUGH:  # or they could tell nothing
            problem = verdict.check(fitted.trial, start, goal, settings, held_out=True)[1]
    if fitted.cut_short and not problem:
        problem = (
            f"held-out points were still gaining at max_layers={settings.max_layers}. Raise it"
        )
    return Outcome(fitted.route, errors, problem)
