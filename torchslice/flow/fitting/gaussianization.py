"""Gaussianization: fit the map T that makes data standard normal, by maximum likelihood.

The model's density is p(x) = N(T(x); 0, I) |det ∇T(x)|. T is built greedily, each stage on the
output of those before it:

1. a monotone warp of each column (`warps`);
2. for wide data, whitening by probabilistic PCA (`pca`);
3. the triangular map of a stack of Gaussian mixtures (`mixtures`, `stacking`);
4. sliced layers, while the held-out likelihood rises (`layers`, `stopping`).

The mixture does most of the work, since EM finds clusters and ridges with far fewer parameters than
sliced layers need. Discrete columns are dequantized with Gaussian noise for the fit, and their
splines then take the model's samples back to the discrete values.
"""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from torchslice.flow.fitting import affine, ends, knots, mixtures, pca, samples, stopping, warps
from torchslice.flow.fitting.layers import as_chain, grow
from torchslice.flow.fitting.patches import fit_patches
from torchslice.flow.fitting.settings import Fitted, Settings, split
from torchslice.flow.fitting.stacking import Stack, fit_stack
from torchslice.flow.transforms.stages import Chain, Columns, Rescale, inverted, moved
from torchslice.flow.transforms.triangular import Triangular
from torchslice.laws.cloud import Cloud

# The least and the most noise on a discrete column. Less lets components collapse onto single
# values, and more blurs neighbouring values together.
DEQUANTIZATION = 0.02, 0.08
TAIL_KNOTS = 4  # knots that keep a rare draw on the outermost value of a discrete column
# Samples of the model that match its discrete columns to the data's; half as many for an image.
# More give truer frequencies, but each costs a root search in every column.
DRAWS = 2048


def gaussianize(data: Cloud, settings: Settings) -> Fitted:
    """Choose the model on held-out rows, and then fit it again on all the rows."""
    prepared = _Preprocessing(data, settings)
    (fitting, held), given = split(prepared.reduced), settings.covariates
    mixture = fit_stack(mixtures.Rows(fitting, given), mixtures.Rows(held, given), settings)
    start = prepared.mixture_chain(mixture)
    if prepared.image:
        return Fitted(*prepared.finish_image(start), cut_short=False)

    fitting, held = split(prepared.normalized(start))
    noise = prepared.noise(max(fitting.size, DRAWS))
    layers, cut_short = stopping.best_layers(
        grow(fitting, noise, settings), held, stopping.HeldOutDivergence(), settings.max_layers
    )
    validation_chain = prepared.finish([*start, *as_chain(layers)], split(data)[0])
    start = prepared.mixture_chain(mixture.refitted(mixtures.Rows(prepared.reduced, given)))
    if layers:
        layers = list(
            itertools.islice(grow(prepared.normalized(start), noise, settings), len(layers))
        )
    return Fitted(prepared.finish([*start, *as_chain(layers)], data), validation_chain, cut_short)


class _Preprocessing:
    """The stages before the mixture, and the data after each of them."""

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
            jitter = (
                _dequantization_scale(warped)
                * discrete
                * samples.normal(warped.points, settings.generator)
            )
            warped = warped.with_points(warped.points + jitter)
        self.warped = warped.with_points(
            torch.cat([data.points[:, :given], warped.points[:, own]], 1)
        )
        self.before: Chain = [] if detail is None else [Columns(detail[:, own])]
        self.frame = data.points.new_ones(data.dimension - given).diag()
        if wide:
            found = pca.principal_subspace(*split(samples.columns(warped, own)))
            self.before, self.frame = [found.rescale, found.stretch], found.frame
        along = moved(self.before, warped, given).points[:, own] @ self.frame.T
        self.reduced = warped.with_points(torch.cat([warped.points[:, :given], along], 1))

    def mixture_chain(self, mixture: Stack) -> Chain:
        """The stages from the warped columns to the standard normal."""
        given = self.settings.covariates
        stage = Triangular.of(mixture.mixture())._replace(
            frame=self.frame,
            context_units=torch.stack(self.units)[:, :given],
            context_knots=self.knots[:, :given],
        )
        return [*self.before, stage]

    def normalized(self, chain: Chain) -> Cloud:
        """The image of the warped data, without its covariates."""
        return samples.columns(moved(chain, self.warped, self.settings.covariates), self.own)

    def noise(self, count: int) -> Cloud:
        law = ends.standard_normal(self.data.points[:, self.own])
        return ends.as_samples(law, count, self.settings.generator)

    def draws(self, chain: Chain) -> Cloud:
        """Samples of the model, in the coordinates of the warped columns."""
        given = self.settings.covariates
        noise = self.noise(DRAWS // 2 if self.image else DRAWS)
        noise = ends.with_covariates(noise, self.data, given, self.settings.generator)
        return samples.columns(moved(inverted(chain), noise, given), self.own)

    def finish(self, chain: Chain, data: Cloud, draws: Cloud | None = None) -> Chain:
        """Put the columns' stages before `chain`. For discrete columns they undo the noise."""
        table = self.knots[:, self.own].clone()
        units = Rescale(*(part[self.own] for part in self.units))
        if len(self.discrete):
            ends_ = draws or self.draws(chain), moved([units], samples.columns(data, self.own))
            drawn, wanted = (samples.columns(each, self.discrete) for each in ends_)
            close = knots.quantile_knots(drawn, wanted, warps.KNOTS - 2 * TAIL_KNOTS)
            table[:, self.discrete] = knots.with_linear_tails(close, TAIL_KNOTS).flip(0)
        return [units, Columns(table), *chain]

    def finish_image(self, chain: Chain) -> tuple[Chain, Chain]:
        """The chain and the validation chain for wide, mostly discrete data, such as pixels.

        Such data has no density to maximize, so layers on patches match the model's samples to it.
        """
        draws, (fitting, held) = self.draws(chain), split(samples.columns(self.warped, self.own))
        pixels = self.data.points[:, self.own]
        varying = (pixels != pixels[0]).any(0).nonzero()[:, 0]
        count = knots.knot_count(samples.effective_size(fitting))
        sharpen = Columns(
            knots.layer_knots(draws, fitting, 2 * count, 0.9, self.settings.generator)
        )
        patches, draws = fit_patches(moved([sharpen], draws), fitting, held, varying, self.settings)
        chain = [*inverted([sharpen, *patches]), *chain]
        return self.finish(chain, self.data, draws), self.finish(chain, split(self.data)[0], draws)


def _dequantization_scale(cloud: Cloud) -> Tensor:
    """A quarter of each column's mean gap between values, within `DEQUANTIZATION`."""
    values, levels = samples.sort_columns(cloud)
    steps = samples.spacing(values, *samples.ties(values), alone=0.0)
    return ((steps * levels.diff()).sum(1) / 4).clamp(*DEQUANTIZATION)
