"""Fit the map that makes data standard normal, for the best density and the best samples.

Its stages are a warp of each column, the subspace if the data is wide, the triangular map of a
Gaussian mixture, and sliced layers for what that leaves.
"""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from torchslice.flow.fitting import affine, ends, knots, mixtures, pca, samples, stopping, warps
from torchslice.flow.fitting.layers import as_route, grow
from torchslice.flow.fitting.patches import fit_patches
from torchslice.flow.fitting.settings import Fitted, Settings, split
from torchslice.flow.fitting.stacking import Blend, blend
from torchslice.flow.transforms.stages import Columns, Rescale, Route, backwards, moved
from torchslice.flow.transforms.triangular import Triangular
from torchslice.laws.cloud import Cloud

BLURS = 0.02, 0.08  # the least and the most noise that makes a discrete column continuous
BEYOND = 4  # knots that keep a rare draw on the outermost value of a discrete column
DRAWS = 2048  # of the model, to match its discrete columns to the data's; half that for an image


def fit_normalizing(data: Cloud, settings: Settings) -> Fitted:
    fit = _Fit(data, settings)
    (fitting, held), given = split(fit.reduced), settings.covariates
    mixture = blend(mixtures.Rows(fitting, given), mixtures.Rows(held, given), settings)
    start = fit.mixture_route(mixture)
    if fit.image:
        return Fitted(*fit.finish_image(start), cut_short=False)

    fitting, held = split(fit.normalized(start))
    noise = fit.noise(max(fitting.size, DRAWS))
    layers, cut_short = stopping.best_layers(
        grow(fitting, noise, settings), held, stopping.HeldOutDivergence(), settings.max_layers
    )
    trial = fit.finish([*start, *as_route(layers)], split(data)[0])
    start = fit.mixture_route(mixture.refitted(mixtures.Rows(fit.reduced, given)))
    if layers:
        layers = list(itertools.islice(grow(fit.normalized(start), noise, settings), len(layers)))
    return Fitted(fit.finish([*start, *as_route(layers)], data), trial, cut_short)


class _Fit:
    """The stages before the mixture, and the data as each of them leaves it."""

    def __init__(self, data: Cloud, settings: Settings) -> None:
        self.data, self.settings, given = data, settings, settings.covariates
        self.own = own = slice(given, None)
        wide = data.dimension - given > pca.WIDE
        discrete = samples.is_discrete(data)
        self.image = wide and bool(discrete[own].double().mean() > 0.5)
        discrete[own] |= self.image  # its pixels are all alike
        self.units = affine.robust_units(data, discrete)
        standard = moved([self.units], data)
        discrete[:given] &= ~standard.points[:, :given].any(0)
        self.knots, detail = warps.fit_columns(
            *split(standard), discrete, settings, jointly=not wide
        )
        self.discrete = discrete[own].nonzero()[:, 0]

        warped = moved([Columns(self.knots)], standard)
        if discrete.any():
            blur = _blur(warped) * discrete * samples.normal(warped.points, settings.generator)
            warped = warped.with_points(warped.points + blur)
        self.warped = warped.with_points(
            torch.cat([data.points[:, :given], warped.points[:, own]], 1)
        )
        self.before: Route = [] if detail is None else [Columns(detail[:, own])]
        self.frame = data.points.new_ones(data.dimension - given).diag()
        if wide:
            found = pca.principal_subspace(*split(samples.columns(warped, own)))
            self.before, self.frame = [found.rescale, found.stretch], found.frame
        along = moved(self.before, warped, given).points[:, own] @ self.frame.T
        self.reduced = warped.with_points(torch.cat([warped.points[:, :given], along], 1))

    def mixture_route(self, mixture: Blend) -> Route:
        given = self.settings.covariates
        stage = Triangular.of(mixture.mixture())._replace(
            frame=self.frame,
            context_units=torch.stack(self.units)[:, :given],
            context_knots=self.knots[:, :given],
        )
        return [*self.before, stage]

    def normalized(self, route: Route) -> Cloud:
        return samples.columns(moved(route, self.warped, self.settings.covariates), self.own)

    def noise(self, count: int) -> Cloud:
        law = ends.standard_normal(self.data.points[:, self.own])
        return ends.stand_in(law, count, self.settings.generator)

    def draws(self, route: Route) -> Cloud:
        """Points of the model, as the warp would leave them."""
        given = self.settings.covariates
        noise = self.noise(DRAWS // 2 if self.image else DRAWS)
        noise = ends.beside(noise, self.data, given, self.settings.generator)
        return samples.columns(moved(backwards(route), noise, given), self.own)

    def finish(self, route: Route, data: Cloud, draws: Cloud | None = None) -> Route:
        """Put the columns' stages before `route`. Those of discrete columns undo their blur."""
        table = self.knots[:, self.own].clone()
        units = Rescale(*(part[self.own] for part in self.units))
        if len(self.discrete):
            ends_ = draws or self.draws(route), moved([units], samples.columns(data, self.own))
            drawn, wanted = (samples.columns(each, self.discrete) for each in ends_)
            close = knots.close_knots(drawn, wanted, warps.KNOTS - 2 * BEYOND)
            table[:, self.discrete] = knots.straight_on(close, BEYOND).flip(0)
        return [units, Columns(table), *route]

    def finish_image(self, route: Route) -> tuple[Route, Route]:
        """The route and its trial. An image's atoms have no likelihood, so its draws are mended."""
        draws, (fitting, held) = self.draws(route), split(samples.columns(self.warped, self.own))
        pixels = self.data.points[:, self.own]
        varying = (pixels != pixels[0]).any(0).nonzero()[:, 0]
        count = knots.knot_count(samples.effective_size(fitting))
        sharpen = Columns(
            knots.layer_knots(draws, fitting, 2 * count, 0.9, self.settings.generator)
        )
        patches, draws = fit_patches(moved([sharpen], draws), fitting, held, varying, self.settings)
        route = [*backwards([sharpen, *patches]), *route]
        return self.finish(route, self.data, draws), self.finish(route, split(self.data)[0], draws)


def _blur(cloud: Cloud) -> Tensor:
    """A quarter of each column's usual step, within `BLURS`."""
    values, levels = samples.sort_columns(cloud)
    steps = samples.spacing(values, *samples.ties(values), alone=0.0)
    return ((steps * levels.diff()).sum(1) / 4).clamp(*BLURS)
