"""The two laws as a search reads them: centred samples, with a part held out for testing."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchslice.laws.cloud import Cloud, unchecked_cloud
from torchslice.laws.mixture import GaussianMixture
from torchslice.laws.reading import Law

# One row in this many is held out. Finding a direction takes more points than testing one. The
# number is irrational, so that no periodic order of the rows, such as by class, can bias a part.
_STRIDE = (5 + math.sqrt(5)) / 2
# Of a mixture's sample. A user's own points are unlikely to have come from this seed.
_SEED = 0x5A3E_71C9


class Sample:
    """Points `(..., N, n)` with no gradient, and their masses `(..., N)`, or None if even."""

    def __init__(self, points: Tensor, weights: Tensor | None) -> None:
        self.points, self.masses = points, None
        if weights is not None:
            total = weights.sum(-1, keepdim=True)
            # A part of a sample may have no mass. It then counts as its first point alone.
            first = torch.arange(weights.shape[-1], device=weights.device) == 0
            self.masses = torch.where(total > 0, weights / total, first).to(points.dtype)

    @cached_property
    def size(self) -> Tensor:
        """Kish's effective number of points, `(..., 1, 1)`."""
        if self.masses is None:
            return self.points.new_full((1, 1), self.points.shape[-2])
        return 1 / self.masses.square().sum(-1)[..., None, None]

    @cached_property
    def mean(self) -> Tensor:
        """`(..., 1, n)`."""
        return self.average(self.points.mT).mT

    @cached_property
    def second_moments(self) -> Tensor:
        """E[x xᵀ] in float64, which is the covariance of a centred sample."""
        return self.correlate(self.points.mT).double()

    def project(self, directions: Tensor) -> Tensor:
        """The projections `(..., L, N)` on directions `(..., L, n)`."""
        return directions.to(self.points.dtype) @ self.points.mT

    def average(self, values: Tensor) -> Tensor:
        """The means `(..., L, 1)` of rows `(..., L, N)`."""
        if self.masses is None:
            return values.mean(-1, keepdim=True)
        return values @ self.masses.unsqueeze(-1)

    def correlate(self, values: Tensor) -> Tensor:
        """E[value · x] `(..., L, n)` for rows `(..., L, N)`."""
        if self.masses is None:
            return values @ self.points / values.shape[-1]
        return (values * self.masses.unsqueeze(-2)) @ self.points

    def centred(self) -> Sample:
        return Sample(self.points - self.mean, self.masses)

    def mapped(self, matrix: Tensor) -> Sample:
        """The sample of `matrix @ x`."""
        return Sample(self.points @ matrix.mT.to(self.points.dtype), self.masses)

    def split(self) -> tuple[Sample, Sample]:
        """The rows to fit on and the rows to test on, by two complementary Beatty sequences."""
        return self._every(_STRIDE / (_STRIDE - 1)), self._every(_STRIDE)

    def _every(self, stride: float) -> Sample:
        count = math.floor((self.points.shape[-2] + 1) / stride)
        steps = torch.arange(1, count + 1, dtype=torch.float64, device=self.points.device)
        rows = (steps * stride).long() - 1
        masses = None if self.masses is None else self.masses.index_select(-1, rows)
        return Sample(self.points.index_select(-2, rows), masses)


Pair = tuple[Sample, Sample]


def as_samples(source: Cloud, target: Law) -> Pair:
    """Both laws in the source's dtype and batch shape."""
    like = source.points

    def sample(cloud: Cloud) -> Sample:
        points = cloud.points.detach().to(like.dtype).expand(*like.shape[:-2], -1, -1)
        weights = cloud.weights
        return Sample(points, None if weights is None else weights.detach().double())

    return sample(source), sample(searched_cloud(target, source.size))


def searched_cloud(target: Law, source_size: int) -> Cloud:
    """The target itself, or for a mixture a sample that has less noise than the source."""
    if isinstance(target, Cloud):
        return target
    return drawn(
        target, cholesky(target.covariances.detach().double(), 1e-5), 2 * source_size, _SEED
    )


def drawn(law: GaussianMixture, factors: Tensor, count: int, seed: int) -> Cloud:
    """Equally many points of each component, weighted to stand for the mixture.

    Each covariance is F Fᵀ for its factor F.
    """
    each = -(-count // law.components)
    noise = np.random.default_rng(seed).normal(size=(law.components, each, law.dimension))
    spread = torch.from_numpy(noise).to(factors, non_blocking=True) @ factors.mT
    points = (law.means.detach().unsqueeze(-2) + spread).flatten(-3, -2)
    weights = law.weights.detach().unsqueeze(-1).expand(*law.weights.shape, each)
    return unchecked_cloud(points, weights.flatten(-2))


def cholesky(covariance: Tensor, ridge: float | Tensor) -> Tensor:
    """The lower factor, after each variance has grown by the share `ridge`. It never waits."""
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    # The floor is for a constant column.
    floor = 1e-14 * variances.amax(-1, keepdim=True) + 1e-30
    return torch.linalg.cholesky_ex(covariance + (ridge * variances + floor).diag_embed()).L


def orthonormal(rows: Tensor, groups: Tensor | None = None, ridge: float = 1e-12) -> Tensor:
    """Gram–Schmidt on float64 `rows`, by Cholesky QR, which never waits for a device.

    Only rows of one of the `groups` `(..., L)` are made orthogonal. A row that depends on earlier
    ones becomes 0.
    """
    rows = normalized(rows)
    gram = rows @ rows.mT
    if groups is not None:
        gram = gram * (groups.unsqueeze(-1) == groups.unsqueeze(-2))
    gram = gram + ridge * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    rows = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, rows, upper=False)
    return normalized(rows, 0.7)


def normalized(rows: Tensor, shortest: float = 0.0) -> Tensor:
    """Unit rows, and 0 for those that are no longer than `shortest`."""
    lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows / lengths.masked_fill(lengths <= shortest, math.inf)
