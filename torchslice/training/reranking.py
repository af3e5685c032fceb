"""A sliced field with a straight-through gradient, which allows for particles that change rank.

With ranks held fixed, a particle that is nudged keeps its image, so each step of a rollout seems
to undo every disturbance. In a large cloud the particle overtakes its neighbours instead, and its
image moves too. Without that term, descent draws learnt directions onto one another.

So the values stay those of sorting, and each image gets the gradient of the Gaussian transport map
p ↦ σ_target (p − mean p)/σ_p of the projections p. A soft sort would change the values too.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice._core.numerics import full_precision, safe_divide, safe_sqrt
from torchslice.laws.cloud import Cloud
from torchslice.laws.moments import expectation
from torchslice.laws.reading import Law
from torchslice.slicing.discrepancy import SlicedDiscrepancy
from torchslice.transport.problem import SlicedProblem


class RerankingDiscrepancy(SlicedDiscrepancy):
    """The same values as `SlicedDiscrepancy`, for a target that is a cloud.

    Each 1-D image gains the gradient σ_target · d[(p − mean p)/σ_p], for the projection p. That is
    the missing term when both laws are Gaussian, and an estimate of it otherwise.
    """

    def problem(self, source: Cloud, target: Law) -> SlicedProblem:
        return _Problem(source, target, bins=self.bins, backend=self.backend, shards=self.shards)


class _Problem(SlicedProblem):
    target: Cloud

    def __call__(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        field, squared_distance = super().__call__(points, directions)
        if not field.requires_grad:
            return field, squared_distance
        with full_precision(points.device):
            with torch.no_grad():
                target = self.target
                _, spread = self._centred(target, target.points.to(directions) @ directions.T)
            images = spread * safe_divide(*self._centred(self.source, points @ directions.T))
            correction = (images - images.detach()) @ directions.detach() / len(directions)
        return field - correction, squared_distance

    def _centred(self, cloud: Cloud, projections: Tensor) -> tuple[Tensor, Tensor]:
        """Projections (N, L) less their means, and their standard deviations (L,)."""
        centred = projections - expectation(cloud, projections, self.shards)
        return centred, safe_sqrt(expectation(cloud, centred.square(), self.shards))
