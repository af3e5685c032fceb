"""The terminal error of a plan: how far a cloud ends from the target.

It is measured on held-out directions, in three ways: SW₂ in physical units, relative to its initial
value; SW₂ with each coordinate divided by the target's standard deviation; and the 1-D W₂ of each
standardized coordinate. Standardizing keeps a coordinate with small units, such as a velocity, from
hiding behind one with large units. `verdict` says what errors are allowed. In high dimension all
three can miss what is left, so `adaptive.verdict` searches for it.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchslice._core.numerics import has_values, holds, safe_divide, safe_sqrt
from torchslice.laws.cloud import Cloud
from torchslice.laws.moments import expectation, inverse_size, is_constant, moments, units
from torchslice.laws.reading import Law
from torchslice.slicing.adaptive.lines import marginals
from torchslice.slicing.adaptive.verdict import (
    HIGH_DIMENSION,
    blind_spot,
    hidden_fault,
    points_needed,
)
from torchslice.slicing.discrepancy import SlicedDiscrepancy
from torchslice.slicing.formation import Formation
from torchslice.slicing.slicer import default_count
from torchslice.slicing.unseen import unseen_directions
from torchslice.slicing.verdict import Verdict, sampling_noise
from torchslice.transport.problem import SlicedProblem

# An offset below this fraction of the widest coordinate is taken for rounding, and sets no scale.
_NEGLIGIBLE = 1e-9


class Arrival:
    """Measures terminal clouds against the target, on directions that the plan never uses.

    `drifted` is where the source would end with no input. Each coordinate's `scale` is the target's
    standard deviation or, where the target is constant, how far the source starts from that
    constant. The drifted cloud cannot set the scale, since damping shrinks it to 0 and
    instability grows it without bound.
    """

    def __init__(
        self, discrepancy: SlicedDiscrepancy, source: Cloud, target: Law, drifted: Tensor
    ) -> None:
        self.discrepancy, self.source = discrepancy, source
        shards, points = discrepancy.shards, source.points
        self.centre, deviation = moments(target, shards)
        offset = safe_sqrt(expectation(source, (points - self.centre.unsqueeze(-2)) ** 2, shards))
        # From rest to rest, the offset is no more than the rounding of the other columns.
        widest = torch.maximum(offset, deviation).amax(-1, keepdim=True)
        offset = offset * (offset > _NEGLIGIBLE * widest)
        spread = torch.where(is_constant(self.centre, deviation, points.dtype), offset, deviation)
        self.scale = units(self.centre, spread, spread.amax(-1, keepdim=True), dtype=points.dtype)
        self.noise = sampling_noise(source, target, shards)

        dimension = source.dimension
        self._probes = unseen_directions(dimension, default_count(dimension)).to(points)
        self.standard_target = target.standardized(self.centre, self.scale)
        self.centred_target = target.standardized(self.centre, torch.ones_like(self.scale))
        with torch.no_grad():
            self._physical = self.problem(self.centred_target)
            self._standard = self.problem(self.standard_target)
            self._physical.presort(self._probes)
            self.initial = self.distance(points)
            if not holds(self.initial > 0):
                # A source that starts on the target may still have to be held there.
                self.initial = torch.where(self.initial > 0, self.initial, self.distance(drifted))

    def problem(self, target: Law) -> SlicedProblem:
        return self.discrepancy.problem(self.source, target)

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
        columns = marginals(self.source.with_points(self.standardize(points)))
        assert isinstance(columns, Cloud)
        problem = self.discrepancy.problem(columns, marginals(self.standard_target))
        residuals, costs = problem(columns.points, columns.points.new_ones(1, 1))
        return residuals.squeeze(-1).mT * self.scale.unsqueeze(-2), safe_sqrt(costs)

    @cached_property
    def formation(self) -> Formation:
        return Formation(self.source, self.centred_target, self.scale, self.discrepancy.shards)

    def centred(self, points: Tensor) -> Cloud:
        return self.source.with_points(points.detach() - self.centre.detach().unsqueeze(-2))

    def shape_fault(self, points: Tensor, tolerance: float) -> str | None:
        """What is wrong at the target's local scale, if the values can be read."""
        if not has_values(points):
            return None
        return self.formation.measure(self.centred(points)).fault(tolerance)

    def hidden_fault(self, points: Tensor, tolerance: float) -> str | None:
        """What is wrong along a few directions among many, if the values can be read."""
        if points.shape[-1] < HIGH_DIMENSION or not has_values(points):
            return None
        scales = (
            self.scale.detach().expand_as(points[..., 0, :]).cpu().reshape(-1, points.shape[-1])
        )
        batch = self.formation.clouds(self.centred(points), points_needed(points.shape[-1]))
        for clouds, scale in zip(batch, scales, strict=True):
            source, final, target = (c.with_points((c.points / scale).float()) for c in clouds)
            if fault := hidden_fault(source, final, target, tolerance):
                return fault
        return None

    def blind_spot(self, verdict: Verdict) -> str | None:
        """What the points are too few to rule out, in a cloud that has passed every test."""
        dimension, error = self.source.dimension, verdict.joint_error
        if dimension < HIGH_DIMENSION or not has_values(error):
            return None
        # A gap along one direction adds about 1/n of its square to the squared sliced distance.
        if holds(error * dimension**0.5 <= verdict.joint_allowance):
            return None
        laws, shards = (self.source, self.standard_target), self.discrepancy.shards
        inverse = max(float(torch.as_tensor(inverse_size(law, shards)).max()) for law in laws)
        return blind_spot(dimension, 1 / inverse)

    @torch.no_grad()
    def judge(self, points: Tensor, tolerance: float) -> Verdict:
        """A plan may miss by `tolerance` or by the sampling noise, whichever is more."""
        allowed = self.noise.clamp_min(tolerance)
        errors = self.match_columns(points)[1]
        return Verdict(errors, allowed.unsqueeze(-1), self.standardized(points), allowed)
