"""How near a cloud is to the target, judged so that no coordinate can hide behind its units."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.cloud import Cloud, unchecked_cloud
from torchslice.directions import frames
from torchslice.discrepancy import SlicedDiscrepancy
from torchslice.numerics import safe_divide, safe_sqrt
from torchslice.slicer import default_count
from torchslice.transport.laws import GaussianMixture, Law
from torchslice.transport.problem import SlicedProblem, expectation, total_mass
from torchslice.transport.shards import Shards

# However few the particles, more than this many standard deviations is not an arrival.
_LARGEST_ERROR = 0.25
# Two samples of one law lie about this many deviations, times √(1/N + 1/M), apart.
_NOISE_FACTOR = 2.0


class Verdict(NamedTuple):
    residual: Tensor
    standardized: Tensor
    coordinate_errors: Tensor


def _moments(law: Law, shards: Shards) -> tuple[Tensor, Tensor]:
    if isinstance(law, GaussianMixture):
        weights = law.weights.unsqueeze(-1)
        mean = (weights * law.means).sum(-2)
        within = law.covariances.diagonal(dim1=-2, dim2=-1)
        return mean, (weights * (within + (law.means - mean.unsqueeze(-2)) ** 2)).sum(-2)
    points = law.points.double()
    mean = expectation(law, points, shards)
    return mean, expectation(law, (points - mean.unsqueeze(-2)) ** 2, shards)


def _inverse_size(law: Law, shards: Shards) -> Tensor | float:
    """1/N, with Kish's effective size for weighted points."""
    if isinstance(law, GaussianMixture):
        return 0.0
    squares = unchecked_cloud(
        law.points, None if law.weights is None else law.weights.double() ** 2
    )
    return (total_mass(squares, shards) / total_mass(law, shards) ** 2).squeeze(-1)


def _columns(law: Law) -> Law:
    """The marginals, as a further batch dimension of one-dimensional laws."""
    if isinstance(law, GaussianMixture):
        variances = law.covariances.diagonal(dim1=-2, dim2=-1).mT
        weights = law.weights.unsqueeze(-2)
        return GaussianMixture(weights, law.means.mT[..., None], variances[..., None, None])
    masses = None if law.weights is None else law.weights.unsqueeze(-2)
    return unchecked_cloud(law.points.mT.unsqueeze(-1), masses)


class Arrival:
    """Measures terminal clouds against the target, on directions that the plan never uses.

    `drifted` is where the source would end with no input. Each coordinate's `scale` is the target's
    standard deviation or, where the target is constant, how far `drifted` is from that constant.
    """

    def __init__(
        self, discrepancy: SlicedDiscrepancy, source: Cloud, target: Law, drifted: Tensor
    ) -> None:
        self.discrepancy, self.source = discrepancy, source
        shards, points = discrepancy.shards, source.points
        self.centre, variance = _moments(target, shards)
        rounding = (4 * torch.finfo(points.dtype).eps * self.centre) ** 2
        offset = expectation(source, (drifted - self.centre.unsqueeze(-2)) ** 2, shards)
        variance = torch.where(variance > rounding, variance, offset)
        variance = torch.where(variance > rounding, variance, variance.amax(-1, keepdim=True))
        self.scale = torch.where(variance > 0, variance, 1).sqrt()

        inverse_sizes = _inverse_size(source, shards) + _inverse_size(target, shards)
        self.noise = (_NOISE_FACTOR * torch.as_tensor(inverse_sizes).sqrt()).clamp_max(
            _LARGEST_ERROR
        )

        dimension = source.dimension
        probes = frames(default_count(dimension), dimension, torch.Generator().manual_seed(0))
        self._probes = probes.to(points)
        self.standard_target = target.standardized(self.centre, self.scale)
        self.centred_target = target.standardized(self.centre, torch.ones_like(self.scale))
        with torch.no_grad():
            self._physical = self.problem(self.centred_target)
            self._standard = self.problem(self.standard_target)
            self._physical.presort(self._probes)
            self.initial = self.distance(points)
            if drifted is not points:
                # A source that starts on the target may still have to be held there.
                self.initial = torch.where(self.initial > 0, self.initial, self.distance(drifted))

    def problem(self, target: Law) -> SlicedProblem:
        return self.discrepancy._problem(self.source, target)

    def standardize(self, points: Tensor) -> Tensor:
        centre, scale = self.centre.unsqueeze(-2), self.scale.unsqueeze(-2)
        return ((points - centre) / scale).to(self.source.points.dtype)

    @torch.no_grad()
    def distance(self, points: Tensor) -> Tensor:
        centred = (points - self.centre.unsqueeze(-2)).to(self.source.points.dtype)
        return safe_sqrt(self._physical(centred, self._probes)[1])

    def residual(self, points: Tensor) -> Tensor:
        """The sliced distance in physical coordinates, over the initial one."""
        return safe_divide(self.distance(points), self.initial)

    @torch.no_grad()
    def standardized(self, points: Tensor) -> Tensor:
        """The sliced distance with every coordinate divided by its scale."""
        return safe_sqrt(self._standard(self.standardize(points), self._probes)[1])

    def match_columns(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Transport along the axes: each coordinate's physical residuals, and its 1-D W₂/scale."""
        columns = _columns(self.source.with_points(self.standardize(points)))
        assert isinstance(columns, Cloud)
        problem = self.discrepancy._problem(columns, _columns(self.standard_target))
        residuals, costs = problem(columns.points, columns.points.new_ones(1, 1))
        return residuals.squeeze(-1).mT * self.scale.unsqueeze(-2), safe_sqrt(costs)

    @torch.no_grad()
    def judge(self, points: Tensor) -> Verdict:
        return Verdict(
            self.residual(points), self.standardized(points), self.match_columns(points)[1]
        )
