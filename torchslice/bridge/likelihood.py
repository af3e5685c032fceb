"""A bridge's potential by maximum likelihood, as in Korotin, Gushchin and Burnaev's LightSB.

The entropic plan has the conditional laws π(y | x) = exp(xᵀ y) v(y) / c(x). For any v, the relative
entropy from the true plan is, up to a constant,

    E log c(x) − E log v(y),

which needs samples of the two laws and no pairs. If v = Σ_k exp(f_k + b_kᵀ y − ½ yᵀ Λ_k y), then

    c(x) ∝ Σ_k exp(f_k − ½ log det Λ_k + ½ (b_k + x)ᵀ Λ_k⁻¹ (b_k + x)).

The fit starts from the Gaussian bridge, and splits every term in two for as long as held-out rows
gain by it. L-BFGS minimizes in the Hermite polynomials of each term's part of the target. In that
basis a unit gradient step is a step of Sinkhorn's algorithm, so no rate needs tuning.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchslice._core.lbfgs import LBFGS
from torchslice.bridge import quadratics
from torchslice.bridge.density import HELD_OUT
from torchslice.bridge.mixture import MixtureBridge
from torchslice.control.linalg import each_times, symmetrized
from torchslice.flow.fitting import samples
from torchslice.gaussian.bridge import bridge_precision
from torchslice.laws.cloud import Cloud
from torchslice.laws.mixture import GaussianMixture

_MOST_TERMS = 128  # more follow finer detail, and slow the fit and every call of the policy
# A split may gain nothing on a symmetric law, such as a ring or a lattice. So the fit goes on up to
# this many terms, and in up to `_CHEAP` dimensions it always tries one split more.
_FIRST_SPLITS, _CHEAP = 8, 4
# L-BFGS stops when a round of steps gains less than `_LEAST_GAIN` nats, or after the most rounds.
_ROUND, _MOST_ROUNDS, _LEAST_GAIN = 10, 4, 2e-3
# A term splits into halves this many of its deviations from its mean. Nearer halves would part
# slowly, and further ones would leave a dip between them.
_APART = 0.7
# Until the last fit, this many rows for each parameter of a term are enough to choose the size.
_ROWS_EACH, _FEWEST_ROWS, _MOST_ROWS = 100, 8192, 20000
_MOST_IN_FLOAT32 = 5e3  # a typical exponent, beyond which rounding would stall the line search


class _Potential(NamedTuple):
    heights: Tensor
    pulls: Tensor
    precisions: Tensor

    def forms(self) -> tuple[Tensor, Tensor]:
        """The exponents of c and of v."""
        factors, failures = torch.linalg.cholesky_ex(self.precisions)
        slopes = torch.linalg.inv_ex(self.precisions).inverse
        ends = each_times(slopes, self.pulls)
        volumes = factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        heights = (
            self.heights.masked_fill(failures > 0, math.inf)
            - volumes
            + (ends * self.pulls).sum(-1) / 2
        )
        return quadratics.forms(heights, ends, -slopes), quadratics.forms(*self)


class _Rows:
    """Samples of both laws, ready for the objective."""

    def __init__(self, source: Cloud, target: Cloud) -> None:
        self.laws, self.size = (source, target), samples.effective_size(target)
        self._squares = [law.probabilities @ law.points.square() for law in self.laws]
        self._points: dict[tuple[int, torch.dtype], tuple[quadratics.Points, Tensor]] = {}

    def moments(self, forms: Tensor, side: int) -> tuple[Tensor, Tensor]:
        """The mean of log c or of log v, and its gradient in the forms."""
        forms, law = forms.detach(), self.laws[side]
        largest = (forms.diagonal(dim1=1, dim2=2)[:, 1:].abs() @ self._squares[side]).max()
        dtype = torch.float32 if largest < _MOST_IN_FLOAT32 else torch.float64
        if (side, dtype) not in self._points:
            points = quadratics.Points(law.points.to(dtype), _MOST_TERMS // 2, repeatedly=True)
            self._points[side, dtype] = points, law.probabilities.to(dtype)
        points, masses = self._points[side, dtype]
        return points.moments(forms.to(dtype), masses)

    def loss(self, potential: _Potential) -> float:
        of_c, of_v = potential.forms()
        return float(self.moments(of_c, 0)[0] - self.moments(of_v, 1)[0])

    def parts(self, potential: _Potential) -> GaussianMixture:
        """Each term's part of the target. Its own spread stands in for one row more."""
        sums = self.moments(quadratics.forms(*potential), 1)[1]
        masses = sums[:, 0, 0].clamp_min(1e-30)
        means = sums[:, 0, 1:] / masses[:, None]
        spreads = sums[:, 1:, 1:] / masses[:, None, None] - means[..., None] * means[:, None]
        share = (1 / (1 + masses * self.size))[:, None, None]
        own = torch.linalg.inv(potential.precisions)
        return GaussianMixture(masses, means, symmetrized(spreads.lerp(own, share)))


def _minimized(start: _Potential, rows: _Rows, rounds: int) -> _Potential:
    parts, size = rows.parts(start), start.pulls.shape[-1]
    factors, identity = torch.linalg.cholesky(start.precisions), torch.eye(size).to(start.pulls)
    whiten = torch.linalg.inv(torch.linalg.cholesky(parts.covariances))
    into = torch.linalg.solve_triangular(factors, whiten.mT, upper=False)
    scales = (parts.weights + size / rows.size).rsqrt()[:, None, None]

    def moved(point: Tensor) -> tuple[_Potential, Tensor]:
        """The potential, and a prior worth n rows that keeps a term from collapsing on a few."""
        point = point * scales
        # Λ is a square, so it stays positive definite.
        root = identity + into @ symmetrized(point[:, 1:, 1:]) @ into.mT / math.sqrt(2)
        change = factors @ (root @ root.mT - identity) @ factors.mT
        tilt, bend = each_times(whiten.mT, point[:, 0, 1:]), each_times(change, parts.means)
        level = (change * parts.covariances).sum((1, 2)) / 2
        heights = point[:, 0, 0] + level - ((tilt + bend / 2) * parts.means).sum(1)
        prior = (root.square().sum() - root.shape[0] * size) / 2 - root.slogdet().logabsdet.sum()
        changes = zip(start, (heights, tilt + bend, change), strict=True)
        return _Potential(*(old + new for old, new in changes)), prior * size / rows.size

    def objective(point: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            potential, prior = moved(point := point.detach().requires_grad_())
            of_c, of_v = potential.forms()
            (c, source), (v, target) = rows.moments(of_c, 0), rows.moments(of_v, 1)
            linearized = (of_c * source).sum() - (of_v * target).sum() + prior
            value = float(c - v + prior.detach())
            gradient = torch.autograd.grad(linearized, point)[0]
        values.append(value if math.isfinite(value) else math.inf)
        return values[-1], gradient

    point, search, best = start.pulls.new_zeros(len(scales), size + 1, size + 1), LBFGS(), math.inf
    values: list[float] = []
    for _ in range(rounds):
        point = search.run(objective, point, _ROUND)
        best, before = min(values), best
        if best > before - _LEAST_GAIN:
            break
    return moved(point)[0]


def _split(potential: _Potential, rows: _Rows, generator: Generator) -> _Potential:
    """Each term as two, whose sum is nearly the same, cut across a random, mostly long direction.

    For the coordinate s along it, in deviations, a half is the term times N(s; ±a, 1 − a²)/N(s).
    """
    parts = rows.parts(potential)
    kept = parts.weights * rows.size >= min(2.0, float(parts.weights.max()) * rows.size)
    means, covariances = parts.means[kept], parts.covariances[kept]
    # "Long" is beside the whole target, so that units do not matter.
    whiten = torch.linalg.inv(torch.linalg.cholesky(samples.covariance(rows.laws[1])))
    across = each_times(whiten @ covariances @ whiten.mT, samples.normal(means, generator)) @ whiten
    across = across / (each_times(covariances, across) * across).sum(1, keepdim=True).sqrt()
    centre, variance = (across * means).sum(1), 1 - _APART**2
    halves = []
    for side in -_APART, _APART:
        bend, tilt = 1 / variance - 1, side / variance
        height = -math.log(2 * math.sqrt(variance)) - side**2 / (2 * variance)
        changes = (
            height - tilt * centre - bend * centre**2 / 2,
            across * (tilt + bend * centre)[:, None],
            bend * across[..., None] * across[:, None],
        )
        halves.append([old[kept] + new for old, new in zip(potential, changes, strict=True)])
    return _Potential(*map(torch.cat, zip(*halves, strict=True)))


def _gaussian(source: Cloud, target: Cloud) -> _Potential:
    precision = bridge_precision(samples.covariance(source), samples.covariance(target))[None]
    start, end = (law.probabilities @ law.points for law in (source, target))
    return _Potential(precision.new_zeros(1), precision @ end - start, precision)


def _held_out(law: Cloud) -> tuple[Cloud, Cloud]:
    """The rows to fit and to score. A law of a handful of points is known, and serves as both.

    Every size is fitted to the same rows, so that their sampling errors cancel in the comparison.
    """
    size, count = law.dimension, int(HELD_OUT * law.size)
    if count < 16 + 2 * size:
        return law, law
    most = min(max(_FEWEST_ROWS, _ROWS_EACH * (size + 1) * (size + 2) // 2), _MOST_ROWS)
    return samples.take(law, slice(count, count + most)), samples.head(law, min(count, most))


def fit_potential(source: Cloud, target: Cloud, generator: Generator) -> MixtureBridge | None:
    """The bridge between two centred clouds in random order, or None if the Gaussian one serves."""
    fitted, held = zip(_held_out(source), _held_out(target), strict=True)
    rows, scored, size = _Rows(*fitted), _Rows(*held), source.dimension
    best = potential = _gaussian(*fitted)
    lowest, patience = scored.loss(best), 3 if size <= _CHEAP else 1
    while (count := 2 * len(potential.heights)) <= min(_MOST_TERMS, target.size / (2 * size + 2)):
        potential = _minimized(_split(potential, rows, generator), rows, _MOST_ROUNDS)
        loss = scored.loss(potential)
        if loss < lowest - _LEAST_GAIN:
            best, lowest = potential, loss
        elif count >= max(_FIRST_SPLITS, patience * len(best.heights)):
            break
        if 2 * len(potential.heights) <= count:
            break
    if len(best.heights) == 1:
        return None
    rows = _Rows(source, target)
    best = _minimized(best, rows, _MOST_ROUNDS)
    return _bridge(best, rows.parts(best))


def gaussian_bridge(source: Cloud, target: Cloud) -> MixtureBridge:
    """The bridge that meets the covariance of a centred target."""
    potential, covariance = _gaussian(source, target), samples.covariance(target)[None]
    return _bridge(potential, GaussianMixture(1 + potential.heights, potential.pulls, covariance))


def _bridge(potential: _Potential, parts: GaussianMixture) -> MixtureBridge:
    unused = parts.means, parts.covariances, torch.tensor(False, device="cpu")
    centre = torch.zeros_like(parts.means[0])
    return MixtureBridge(*potential, parts.weights, parts.covariances, *unused, centre, centre)
