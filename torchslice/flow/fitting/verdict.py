"""Whether a fit converged: a two-sample Cramér–von Mises test, in each column and jointly.

For the distribution functions F of the moved points and G of the target, the error is

    √(12 ∫ (F − G)² dG),

which is the 1-D W₂ between their ranks, in the ranks' standard deviations. The joint error is the
worst such error along fixed directions, after each column is replaced by its ranks. Ranks are used
so that a few far points neither hide a miss nor make one.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchslice.flow.fitting import ends, samples
from torchslice.flow.fitting.settings import FEWEST_POINTS, Settings
from torchslice.flow.transforms import stages
from torchslice.flow.transforms.stages import Chain
from torchslice.laws.cloud import Cloud
from torchslice.laws.moments import is_constant, moments, units
from torchslice.laws.reading import Law
from torchslice.slicing.unseen import unseen_directions
from torchslice.slicing.verdict import MOST_NOISE, Verdict, sampling_noise
from torchslice.transport.levels import pick

MOST_POINTS = 4096  # of each end; more detect smaller misses, more slowly
SPLITTING = (
    "A flow cannot split equal points: add a little noise to discrete or constant columns of the "
    "source, or fit on more points"
)
DIRECTIONS = 32  # at most; more detect more kinds of joint miss, but widen the allowance for noise
# A value counts as a repeated one within this share of the gap to the next. It must exceed the
# spread that `knots.SPIKE` gives such a value, and a larger one would excuse real misses.
SNAP = 0.05


def column_errors(moved: Cloud, target: Cloud, scales: Tensor) -> Tensor:
    """Each column's W₂ in standard deviations of the target, or in `scales` if it is constant."""
    centre, deviation = moments(target, samples.UNSHARDED)
    unit = torch.where(is_constant(centre, deviation), scales, deviation)
    return samples.column_distances(*(each.standardized(centre, unit) for each in (moved, target)))


def _snapped(cloud: Cloud, target: Cloud, alone: Tensor) -> Cloud:
    """The cloud, with each value that is very near one of the target's rounded to it.

    An invertible map can only come close to a discrete value, and ranks would count that as a miss.
    """
    rows, values = cloud.points.T.contiguous(), samples.sort_columns(target)[0]
    nearest = torch.searchsorted(((values[:, 1:] + values[:, :-1]) / 2).contiguous(), rows)
    first, last = samples.ties(values)
    reach = torch.where(last - first > 1, SNAP, 0.5) * samples.spacing(values, first, last, alone)
    places = values.gather(1, nearest)
    return cloud.with_points(
        places.where((rows - places).abs() <= reach.gather(1, nearest), rows).T
    )


def _masses_up_to(at: Tensor, values: Tensor, levels: Tensor) -> Tensor:
    """(2, n, Q): the mass of sorted `values` below each of `at`, and up to and including it."""
    first = torch.searchsorted(values, at.contiguous())
    inside = first.clamp(max=values.shape[1] - 1)
    last = samples.ties(values)[1].gather(1, inside).where(values.gather(1, inside) == at, first)
    return torch.stack([pick(levels, first), pick(levels, last)])


def _rank_errors(moved: Cloud, target: Cloud) -> Tensor:
    """The Cramér–von Mises error (n,) of each column."""
    values, levels = samples.sort_columns(target)
    wanted = torch.stack([pick(levels, end) for end in samples.ties(values)])
    below, above = _masses_up_to(values, *samples.sort_columns(moved)) - wanted
    return (4 * (below.square() + below * above + above.square()) * levels.diff()).sum(1).sqrt()


def _joint_error(moved: Cloud, target: Cloud) -> Tensor:
    """The worst error along directions, once each column is replaced by its mid-ranks."""
    order, size = samples.sort_columns(target), target.dimension
    directions = unseen_directions(size, min(6 * size, DIRECTIONS)).to(target.points)

    def slices(cloud: Cloud) -> Cloud:
        ranks = _masses_up_to(cloud.points.T, *order).mean(0).T
        # Rounded, so that equal points stay equal whatever order a matrix product adds them in.
        return cloud.with_points((ranks @ directions.T).round(decimals=9))

    return _rank_errors(slices(moved), slices(target)).max()


def judge(
    moved: Cloud, target: Cloud, scales: Tensor, covariates: int, tolerance: float, held_out: bool
) -> Verdict:
    """The verdict on clouds whose first columns are covariates. `scales` are the other end's.

    Sampling noise is allowed on top of `tolerance`. Held-out points get all of it, and the others
    no more than `MOST_NOISE`, so that a handful of points is no excuse.
    """
    moved = _snapped(
        moved, target, 0.01 * torch.cat([scales.new_ones(covariates), scales])[:, None]
    )
    errors = _rank_errors(moved, target)
    # The worst of many comparisons is larger than a typical one.
    worst = math.sqrt(0.6 * math.log(10 * (len(errors) + DIRECTIONS)))
    noise = worst * sampling_noise(moved, target, samples.UNSHARDED).to(errors)
    allowed = tolerance + (noise if held_out else noise.clamp(max=MOST_NOISE))
    return Verdict(errors[covariates:], allowed, _joint_error(moved, target), allowed)


def check(
    chain: Chain, source: Law, target: Law, settings: Settings, *, held_out: bool
) -> tuple[Tensor, str | None]:
    """Each column's `column_errors` after `chain`, and what is wrong, if anything."""
    given, generator = settings.covariates, settings.generator
    data = source if isinstance(source, Cloud) else target
    count = min(max(data.size, 512), MOST_POINTS // 2) if isinstance(data, Cloud) else MOST_POINTS

    def rows(law: Law) -> Cloud:
        if isinstance(law, Cloud):
            return samples.head(law, MOST_POINTS)
        noise = ends.as_samples(law, count, generator)
        return (
            ends.with_covariates(noise, data, given, generator)
            if isinstance(data, Cloud)
            else noise
        )

    start, goal, own = rows(source), rows(target), slice(given, None)
    arrived, scales = (
        stages.moved(chain, start, given),
        units(*moments(start, samples.UNSHARDED))[own],
    )
    errors = column_errors(samples.columns(arrived, own), samples.columns(goal, own), scales)
    fault = judge(arrived, goal, scales, given, settings.tolerance, held_out).fault()
    if fault is None:
        return errors, None
    split = samples.is_discrete(start)[own].any() or start.size < FEWEST_POINTS
    remedy = SPLITTING if split else "Fit on more points, or raise tolerance"
    return (
        errors,
        f"by the ranks of {'held-out' if held_out else 'the fitted'} rows, {fault}. {remedy}",
    )
