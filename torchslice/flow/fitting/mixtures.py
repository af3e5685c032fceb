"""Fit Gaussian mixtures by EM, on a ladder that doubles the components at each rung."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchslice.flow.fitting import samples
from torchslice.laws.cloud import Cloud
from torchslice.laws.mixture import GaussianMixture

LEAST_VARIANCE = 1e-9  # of standardized columns
MOST_COMPONENTS = 128  # on one rung
MOST_STEPS = 40  # of EM on one rung
SETTLED = 1e-3  # nats gained by a step
PULLS = [0.1, 1, 4, 16, 64, 256]
RIDGES = [0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1]
WIDENINGS = [0.6, 1, 1.7, 4]
PRICE = 1e-4  # nats that a component must gain in each column, since it slows every use
HEAVY, RADIAL = 1.5, 0.7  # a kurtosis over a Gaussian's, and how often it makes a halo
WILD = 0.01  # the share of rows that may be typing errors, and must decide nothing
BLOCK = 1 << 16  # components × points that are worked on together, to stay in cache
MOST_PRODUCTS = 1 << 25  # past this, EM takes only the first rows


class Rows:
    """Points, held as the products of their coordinates so that EM is two matrix products.

    The first `given` columns are covariates: they count in the fit, but not in the score.
    """

    def __init__(self, cloud: Cloud, given: int) -> None:
        cloud = samples.head(cloud, max(2 * MOST_PRODUCTS // (cloud.dimension + 2) ** 2, 256))
        self.points, self.given = cloud.points, given
        self.masses, self.size = cloud.probabilities, samples.effective_size(cloud)
        lifted = torch.nn.functional.pad(cloud.points.T, (0, 0, 1, 0), value=1.0)
        self.pairs = tuple(torch.triu_indices(len(lifted), len(lifted), device=lifted.device))
        self.products = lifted[self.pairs[0]] * lifted[self.pairs[1]]
        self.halves = (self.pairs[0] == self.pairs[1]).to(lifted) / 2 - 1
        self.identity = lifted.new_ones(cloud.dimension).diag()
        # Where among the products each entry of a symmetric matrix is.
        self.places = self.pairs[0].new_zeros(len(lifted), len(lifted))
        order = torch.arange(len(self.products), device=lifted.device)
        self.places[self.pairs] = self.places[self.pairs[::-1]] = order

    def moments(self, shares: Tensor) -> GaussianMixture:
        """The mixture whose components own these `shares` (C, N) of each point."""
        return self._from_sums((shares * self.masses) @ self.products.T)

    def _from_sums(self, sums: Tensor) -> GaussianMixture:
        weights = sums[:, 0] + 1e-30
        square = (sums / weights[:, None])[:, self.places]
        means = square[:, 0, 1:]
        return GaussianMixture(
            weights, means, square[:, 1:, 1:] - means[..., None] * means[:, None]
        )

    def _forms(self, mixture: GaussianMixture, size: int) -> tuple[Tensor, Tensor]:
        """In the first columns: each component's log peak, and what gives −distance²/2."""
        factors = torch.linalg.cholesky_ex(mixture.covariances[:, :size, :size]).L
        identity = self.identity[:size].expand(len(factors), -1, -1)
        rows = torch.cat([-mixture.means[:, :size, None], identity], 2)
        rows = torch.linalg.solve_triangular(factors, rows, upper=False)
        peaks = mixture.weights.log() - factors.diagonal(dim1=1, dim2=2).log().sum(1)
        return peaks[:, None], (rows.mT @ rows)[:, *self.pairs] * self.halves

    def shares(self, mixture: GaussianMixture) -> Tensor:
        """How the components share each point, (C, N)."""
        peaks, forms = self._forms(mixture, mixture.dimension)
        terms, totals, _ = _exponentials(torch.addmm(peaks, forms, self.products))
        return terms / totals

    def squared_distances(self, mixture: GaussianMixture) -> Tensor:
        """Of each point from each component's mean, in that component's deviations, (C, N)."""
        return -2 * self._forms(mixture, mixture.dimension)[1] @ self.products

    def step(self, mixture: GaussianMixture, count: int) -> tuple[GaussianMixture, Tensor]:
        """The moments after a step of EM on `count` rows, and their score before it."""
        peaks, forms = self._forms(mixture, mixture.dimension)
        size, background = max(BLOCK // len(forms), 512), -10 - 2 * mixture.dimension
        masses = self.masses[:count] / self.masses[:count].sum()
        sums, score = torch.zeros_like(forms), masses.new_zeros(())
        for products, mass in zip(
            self.products[:, :count].split(size, 1), masses.split(size), strict=True
        ):
            terms, totals, tops = _exponentials(torch.addmm(peaks, forms, products))
            # A faint background takes the wild rows, each of which could blur a whole ridge.
            totals += (background - tops).clamp(-50, 500).exp()
            sums.addmm_(terms, (products * (mass / totals)).T)
            score += (tops + totals.log()).clamp(min=background) @ mass
        return self._from_sums(sums), score

    def log_densities(self, mixture: GaussianMixture, widenings: list[float]) -> Tensor:
        """(2, W, N): of whole rows and of their covariates, under each factor on the variances."""
        logs = self.masses.new_zeros(2, len(widenings), len(self.masses))
        for part, size in enumerate(filter(None, (mixture.dimension, self.given))):
            peaks, forms = self._forms(mixture, size)
            for index, factor in enumerate(widenings):
                _, totals, tops = _exponentials(torch.addmm(peaks, forms / factor, self.products))
                logs[part, index] = tops + totals.log() - size / 2 * math.log(factor)
        return logs

    def score(self, mixture: GaussianMixture) -> float:
        """The mean log density given the covariates, with an even share of a widened mixture."""
        whole, covariates = self.log_densities(mixture, [1, 2.5]).logsumexp(1)
        logs = (whole - covariates).nan_to_num(-math.inf)
        return float(logs.clamp(min=wild_limit(logs)) @ self.masses)


def wild_limit(logs: Tensor) -> Tensor:
    """The log density below which the wild rows lie."""
    return logs.kthvalue(int(WILD * len(logs)) + 1).values


def _exponentials(logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """exp(logits − top) in place, its sum over the components, and `top`."""
    top = logits.amax(0)
    terms = logits.sub_(top).clamp_(min=-50).exp_()  # fainter ones would only underflow, slowly
    return terms, terms.sum(0), top


class Prior(NamedTuple):
    """`pull` imaginary points draw each covariance to their mean; `ridge` adds its diagonal."""

    pull: float = 1.0
    ridge: float = 0.0

    def applied(self, raw: GaussianMixture, size: float) -> GaussianMixture:
        pooled = torch.einsum("c,cij->ij", raw.weights, raw.covariances)
        share = self.pull / (self.pull + size * raw.weights[:, None, None])
        ridge = (self.ridge * pooled.diagonal() + LEAST_VARIANCE).diag()
        return GaussianMixture(raw.weights, raw.means, raw.covariances.lerp(pooled, share) + ridge)


class Rung(NamedTuple):
    mixture: GaussianMixture
    prior: Prior
    score: float


def improve(rows: Rows, mixture: GaussianMixture, prior: Prior, steps: int) -> GaussianMixture:
    """The moments after up to `steps` of EM, before the prior is applied to them."""
    # All but the last two steps can do with a few dozen rows for each parameter of a mean.
    few, best = max(1024, 32 * mixture.components * mixture.dimension), -math.inf
    size = rows.size * min(few / len(rows.masses), 1)
    for step in range(steps - 2):
        raw, score = rows.step(mixture, few)
        mixture = prior.applied(raw, size)
        if step % 3 == 2:
            best, before = float(score), best
            if best < before + 3 * SETTLED:
                break
    mixture = prior.applied(rows.step(mixture, len(rows.masses))[0], rows.size)
    return rows.step(mixture, len(rows.masses))[0]


def tuned(raw: GaussianMixture, prior: Prior, size: float, held: Rows) -> Rung:
    """Walk from `prior` along each of its settings for as long as the held-out rows gain."""

    def rung(prior: Prior) -> Rung:
        mixture = prior.applied(raw, size)
        return Rung(mixture, prior, held.score(mixture))

    best = rung(prior)
    for name, choices in ("ridge", RIDGES), ("pull", PULLS * (raw.components > 1)):
        start = getattr(best.prior, name)
        for side in [c for c in choices if c > start], [c for c in choices[::-1] if c < start]:
            for choice in side:
                other = rung(best.prior._replace(**{name: choice}))
                if other.score < best.score:
                    break
                best = other
    return best


def split(rows: Rows, mixture: GaussianMixture, generator: Generator) -> Tensor:
    """Shares (up to 2C, N) that cut each component in two.

    One with heavy tails mostly parts into a core and a halo, so that stray points do not hide a
    thin ridge. The others are cut across a random direction of their spread.
    """
    shares, squares = rows.shares(mixture), rows.squared_distances(mixture)
    normals = samples.normal(mixture.means[..., None], generator)
    normals = (torch.linalg.cholesky_ex(mixture.covariances).L @ normals)[..., 0]
    beyond = normals @ rows.points.T > (normals * mixture.means).sum(1, keepdim=True)
    total, second, fourth = ((shares * each) @ rows.masses for each in (1, squares, squares**2))
    kurtosis = fourth * total / second**2 / (1 + 2 / mixture.dimension)
    heavy = (kurtosis > HEAVY) & (samples.uniform(kurtosis, generator) < RADIAL)
    beyond = torch.where(heavy[:, None], squares > (1.5 * second / total)[:, None], beyond)
    halves = torch.cat([shares * beyond, shares * ~beyond])
    return halves[halves @ rows.masses >= 2 / rows.size]


def ladder(rows: Rows, held: Rows, generator: Generator) -> Iterator[Rung]:
    """Mixtures of 1, 2, 4, … components, until the held-out rows lose by more."""
    everything = torch.ones_like(rows.masses)[None]
    rung = tuned(rows.moments(everything), Prior(), rows.size, held)
    yield rung
    price, prior = PRICE * rung.mixture.dimension, Prior(4, rung.prior.ridge)
    best = rung.score
    for _ in range(round(math.log2(MOST_COMPONENTS))):
        if rows.size < 16 * rung.mixture.components:
            return
        start = prior.applied(rows.moments(split(rows, rung.mixture, generator)), rows.size)
        rung = tuned(improve(rows, start, prior, MOST_STEPS), prior, rows.size, held)
        yield rung
        # The first rungs may gain nothing on a law that is symmetric, such as a ring or a grid.
        if rung.mixture.components > 8 and rung.score < best + price * rung.mixture.components:
            return
        best, prior = max(best, rung.score), rung.prior
