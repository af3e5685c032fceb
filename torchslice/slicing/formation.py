"""A nearest-neighbour two-sample test, for the fine detail that projections cannot see.

A ring and a slightly blurred ring have nearly the same projections. So distances are also measured
in the target's local scale, as in k-nearest-neighbour precision and recall.
The scale is set at "marks", a subsample of the target that is no larger than the swarm:

    s(y) = the distance from mark y to its eighth nearest mark,
    gap(x) = the distance from particle x to the target, over s at the nearest mark,
    hole(y) = the distance from mark y to the nearest particle, over s(y).

The target's own points, each left out in turn, show what a fresh sample would score. The "smear" is
the mean gap or hole over that score, and a "stray" is a particle with an outlying gap.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchslice._core.shards import Shards
from torchslice.laws.cloud import Cloud, unchecked_cloud
from torchslice.laws.mixture import GaussianMixture
from torchslice.laws.moments import total_mass
from torchslice.laws.reading import Law
from torchslice.slicing.adaptive.samples import drawn
from torchslice.slicing.verdict import STRAY_GAP, Shape
from torchslice.transport.assignment.representatives import on_host

# More neighbours give a steadier scale, and fewer resolve finer detail.
_NEIGHBOURS = 8
# In more dimensions a tree prunes too little to beat a matrix product.
_TREE_DIMENSION = 8
# The most marks, particles judged, and target points searched. Larger samples would find finer
# faults and rarer strays, and take longer.
_MOST_MARKS, _MOST_PARTICLES, _MOST_POINTS = 2048, 8192, 2**17
# The local scale, in standard deviations, at a point that the target holds many times over.
_ATOM = 0.01
# A mean gap this small is never a smear, however densely the target is sampled.
_LEAST_GAP = 0.03
# Where the target has sharp edges, a gap this many times a fresh sample's largest is a stray's.
_CLEARLY_OFF = 1.5

Search = Callable[[NDArray, int], tuple[NDArray, NDArray]]


class _Sample(NamedTuple):
    points: NDArray
    masses: NDArray

    def thinned(self, count: int) -> _Sample:
        """At most `count` distinct rows with unbiased masses, by priority sampling."""
        if len(self.masses) <= count:
            return self
        priorities = self.masses / (1 - np.random.default_rng(0).random(len(self.masses)))
        ranked = np.argpartition(-priorities, count)
        rows = ranked[:count]
        return _Sample(self.points[rows], np.maximum(self.masses[rows], priorities[ranked[count]]))

    def mean(self, gaps: NDArray) -> float:
        """The weighted mean of the gaps, clipped so that no single stray can decide it."""
        return float(np.average(np.minimum(gaps, STRAY_GAP), weights=self.masses))


def _searcher(points: NDArray) -> Search:
    """A function for the distances and rows `(Q, k)` of the `k` points nearest each query."""
    if points.shape[1] <= _TREE_DIMENSION:
        from scipy.spatial import KDTree

        tree = KDTree(points, balanced_tree=False)
        return lambda queries, k: tree.query(queries, range(1, k + 1))

    table = torch.from_numpy(points)
    squares = table.square().sum(1)

    def search(queries: NDArray, k: int) -> tuple[NDArray, NDArray]:
        blocks = torch.from_numpy(queries).split(max(64, 2**19 // len(points)))
        # |y|² − 2 x·y ranks the points y as their distances from x do.
        scores = (torch.addmm(squares, each, table.T, alpha=-2) for each in blocks)
        if k == 1:
            rows = np.concatenate([each.numpy().argmin(1) for each in scores])[:, None]
        else:
            rows = torch.cat([each.topk(k, largest=False).indices for each in scores]).numpy()
        return np.linalg.norm(points[rows] - queries[:, None], axis=2), rows

    return search


class _View:
    """One target with each column divided by its `unit`, and `count` marks that set its scale."""

    def __init__(self, target: _Sample, count: int, unit: NDArray) -> None:
        target = _Sample(target.points / unit, target.masses)
        self.unit, self.marks = unit, (marks := target.thinned(count))
        self.nearest = _searcher(distinct := np.unique(target.points, axis=0))
        self.nearest_mark = _searcher(marks.points)
        distances, rows = self.nearest_mark(marks.points, min(_NEIGHBOURS + 1, len(marks.points)))
        self.scales = np.where(distances[:, -1] > 0, distances[:, -1], _ATOM)
        other = min(1, rows.shape[1] - 1)
        fresh = distances[:, other] / self.scales[rows[:, other]]
        self.fresh_hole, self.fresh_strays = marks.mean(fresh), marks.mean(fresh > STRAY_GAP)
        self.stray_gap = min(STRAY_GAP, _CLEARLY_OFF * max(1.0, fresh.max()))
        # A target with more points than marks lies nearer to a fresh sample than the marks do.
        closest = self.nearest(marks.points, min(2, len(distinct)))[0][:, -1] / self.scales
        self.fresh_gap = marks.mean(np.minimum(fresh, closest))

    def gaps(self, points: NDArray) -> NDArray:
        points = points / self.unit
        return self.nearest(points, 1)[0][:, 0] / self.scales[self.nearest_mark(points, 1)[1][:, 0]]

    def measure(self, particles: _Sample) -> list[float]:
        """The fields of a `Shape`. A hole is the gap from a mark to the particles."""
        gaps, marks = self.gaps(particles.points), self.marks
        holes = _searcher(particles.points / self.unit)(marks.points, 1)[0][:, 0] / self.scales
        smear = max(
            particles.mean(gaps) / max(self.fresh_gap, _LEAST_GAP),
            marks.mean(holes) / max(self.fresh_hole, _LEAST_GAP),
        )
        # One particle a little way off may be chance.
        strays = gaps > (self.stray_gap if (gaps > self.stray_gap).sum() > 1 else STRAY_GAP)
        return [smear, particles.mean(strays), self.fresh_strays, len(marks.points)]


class Formation:
    """A target, at the resolution that `source` has particles for.

    Both laws are centred. They are compared in their own units and in the target's deviations
    `scale`, since either can flatten the other's detail.
    """

    def __init__(self, source: Cloud, target: Law, scale: Tensor, shards: Shards) -> None:
        self.batch, self.shards = source.batch_shape, shards
        scales = scale.expand(*self.batch, -1).numpy(force=True).reshape(-1, source.dimension)
        cloud = _drawn(target) if isinstance(target, GaussianMixture) else target
        whole = shards if cloud is target else Shards()
        laws = (
            self._samples(cloud, _MOST_POINTS, whole),
            self._samples(source, _MOST_POINTS, shards),
        )
        self.views, (self._targets, self._sources) = [], laws
        for law, particles, unit in zip(*laws, scales, strict=True):
            effective = round(1 / np.square(particles.masses / particles.masses.sum()).sum())
            count = min(effective, _MOST_MARKS)
            units = [unit, np.full_like(unit, unit.max())][: 1 + (unit.max() > 2 * unit.min())]
            self.views.append([_View(law, count, each) for each in units])

    def measure(self, particles: Cloud) -> Shape:
        samples = self._samples(particles, _MOST_PARTICLES, self.shards)
        pairs = zip(self.views, samples, strict=True)
        figures = [view.measure(sample) for views, sample in pairs for view in views]
        return Shape(*np.array(figures).T)

    def clouds(self, particles: Cloud, needed: int) -> list[list[Cloud]]:
        """For each law of the batch, CPU samples of the source, `particles` and the target.

        Large clouds are thinned, but not below the `needed` size, up to the most that are kept.
        """
        most = min(max(_MOST_PARTICLES, needed), _MOST_POINTS)

        def cloud(sample: _Sample) -> Cloud:
            points, masses = map(torch.from_numpy, sample.thinned(most))
            return unchecked_cloud(points, None if masses.min() == masses.max() else masses)

        samples = self._samples(particles, most, self.shards)
        laws = zip(self._sources, samples, self._targets, strict=True)
        return [[cloud(each) for each in three] for three in laws]

    def gaps(self, particles: Cloud) -> Tensor:
        """Every particle's gap over a fresh sample's mean gap, `(..., N)`."""
        pairs = zip(self.views, on_host(particles, self.batch)[0], strict=True)
        gaps = [
            np.max([view.gaps(points) / max(view.fresh_gap, _LEAST_GAP) for view in views], 0)
            for views, points in pairs
        ]
        return torch.from_numpy(np.stack(gaps)).view(*self.batch, -1).to(particles.points.device)

    def _samples(self, cloud: Cloud, most: int, shards: Shards) -> list[_Sample]:
        """For each law of the batch, about `most` of its points that have mass, from all ranks."""
        points, masses = on_host(cloud, self.batch)
        totals = total_mass(cloud, Shards()).expand(*self.batch, 1).numpy(force=True).ravel()
        own = [
            _Sample(x[w > 0], w[w > 0] * total).thinned(-(-most // shards.count))
            for x, w, total in zip(points, masses, totals, strict=True)
        ]
        laws = zip(*shards.share([tuple(each) for each in own]), strict=True)
        return [_Sample(*map(np.concatenate, zip(*parts, strict=True))) for parts in laws]


def _drawn(law: GaussianMixture) -> Cloud:
    values, vectors = torch.linalg.eigh(law.covariances.detach())
    return drawn(law, vectors * values.clamp_min(0).sqrt()[..., None, :], 2 * _MOST_MARKS, 0)
