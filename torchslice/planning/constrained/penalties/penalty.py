"""A term of the augmented Lagrangian, and the term for a constraint on single particles.

For slacks g with back-offs b, multipliers λ and weights w, a term pushes with the forces

    max(0, λ + w (b − g)).

A slack's compliance is the squared distance by which one unit of energy can move it. Its weight is
the term's `stiffness` over that, which makes the method independent of the units, and of how hard
the plant is to move at that time.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchslice.constraints.gauge import Gauge
from torchslice.constraints.neighbours import dot
from torchslice.control.parameterization import AffineMap, Parameterization
from torchslice.planning.constrained.waivers import Violations, Waivers

# The back-off, as fractions of a limit and of the states' range. A smaller one would save a little
# energy, and need more rounds before the motion is certified.
_INSIDE_LIMIT, INSIDE_RANGE = 2e-3, 2e-3
# A back-off tapers to 0 at a start, where a waived slack is 0 and cannot move. Shortfalls are then
# measured against at least this share of the full one. With less, rounding would stall the search.
_LEAST_SHARE = 0.03
# The stiffness at first. More would be quicker to remove a violation, but would freeze the paths
# before they have found their cheapest shape.
_SOFT = 30.0


class Penalty(ABC):
    """A list of slacks, each with a back-off, a weight and a multiplier.

    Attributes:
        stiffness: The penalty, relative to the energy that it takes to move a slack.
        extra: For each row, what is added to its back-offs, where certification found a violation.
        shortfall: The largest fraction of a back-off that is missed. Above 1, a slack is negative.
    """

    def __init__(
        self,
        gauges: list[Gauge],
        parameterization: Parameterization,
        waivers: Waivers,
        backoff: float,
    ) -> None:
        self.gauges, self.parameterization, self.backoff = gauges, parameterization, backoff
        self.extra = parameterization.start.new_zeros(len(parameterization.start))
        self.stiffness, self.shortfall, self.waivers = _SOFT, torch.inf, waivers
        self._during = gauges[0].during and parameterization.covering(*gauges[0].during)
        self._backoffs = self._weights = self._multipliers = self.extra[:0]

    @abstractmethod
    def prepare(self, coefficients: Tensor) -> None:
        """List the slacks that matter near these coefficients, and measure the shortfall."""

    @abstractmethod
    def penalty(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Its value and its gradient."""

    @abstractmethod
    def update(self, coefficients: Tensor) -> None:
        """Take the forces at these coefficients as the next multipliers."""

    def press(self, growth: float, most: float, *, may_yield: bool) -> None:
        """Raise the penalty, after a round that did not shrink the violation enough."""
        self.stiffness = min(growth * self.stiffness, most)

    def violations(self) -> Violations:
        """The slacks that were negative at the last `prepare`."""
        is_broken, *samples = self._samples
        *rows, times, slacks = (each.expand_as(is_broken)[is_broken] for each in samples)
        return Violations(self.gauges, rows, times, -slacks)

    def _set(
        self,
        slacks: Tensor,
        backoffs: Tensor,
        compliances: Tensor,
        steps: int,
        rows: Sequence[Tensor],
        times: Tensor,
    ) -> None:
        """Set the weights and the shortfall, for the slacks of these rows (or pairs) and times.

        What a boundary condition fixes is left out, since no force could move it. So are the times
        at which the constraint does not apply.
        """
        most = compliances.max() if compliances.numel() else 1.0
        is_free = compliances > 1e-14 * most
        if self._during is not None:
            is_free = is_free & (self._during[0] <= times) & (times <= self._during[1])
        self._weights = torch.where(is_free, 1 / (steps * (compliances + 1e-5 * most)), 1.0)
        allowance = self.waivers.allowance(self.gauges, rows, times) if self.waivers else 0
        self._backoffs = torch.where(is_free, backoffs - allowance, -torch.inf)
        slacks = slacks + allowance
        least = _LEAST_SHARE * self.backoff if self.waivers or self.waivers.open else 0.0
        shortfalls = torch.where(is_free, (backoffs - slacks) / backoffs.clamp_min(least), 0)
        self._samples = shortfalls > 1, *rows, times, slacks
        self.shortfall = float(shortfalls.max()) if shortfalls.numel() else 0.0

    def _forces(self, slacks: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty, and minus its slope in each slack."""
        weights = self.stiffness * self._weights
        forces = torch.addcmul(self._multipliers, weights, self._backoffs - slacks).relu_()
        return (forces / weights).flatten() @ forces.flatten() / 2, forces


def taper(compliances: Tensor) -> Tensor:
    """The share of the back-off to ask: 0 at a boundary condition, 1 where a path moves freely."""
    return (
        (16 * compliances / compliances.amax(-1, keepdim=True).clamp_min(1e-300))
        .sqrt()
        .clamp(1e-9, 1)
    )


class PointPenalty(Penalty):
    """A constraint on each particle by itself. A convex one is held at Bézier control points."""

    def __init__(
        self,
        gauge: Gauge,
        parameterization: Parameterization,
        waivers: Waivers,
        ranges: Tensor,
        states: int,
    ) -> None:
        self.ranges, self.has_convex_set = ranges[gauge.columns], gauge.shape == "concave"
        backoff = INSIDE_RANGE * float(self.ranges.norm())
        if gauge.size is not None:
            backoff = _INSIDE_LIMIT * gauge.size
        elif gauge.extent is not None:
            backoff = min(backoff, 0.05 * float(gauge.extent.diff(dim=0).min()))
        super().__init__([gauge], parameterization, waivers, backoff)
        is_smooth = self.has_convex_set and (
            min(gauge.columns) >= states or parameterization.knots >= 24
        )
        self.density = 1 if is_smooth else 2
        self._last: Tensor | None = None
        self._all_multipliers = self._multipliers
        self._times = parameterization.sample_times(self.density).to(ranges)

    def prepare(self, coefficients: Tensor) -> None:
        (gauge,) = self.gauges
        self.affine = self.parameterization.on_each_step(
            gauge.columns, self.density, self.has_convex_set
        )
        values, compliances = self.affine(coefficients), self.affine.compliance.amax(-1)
        backoffs = (self.backoff + self.extra[:, None]) * taper(compliances)
        slacks = gauge.slacks(values)
        if not self.has_convex_set:  # Its units are unknown, so its gradient sets them.
            slopes = gauge.slack_and_gradient(values)[1].square()
            is_near = slacks[..., 0] <= slacks.min().clamp_min(0) + 0.1 * slacks.min().abs()
            typical = slopes[is_near].mean(0).clamp_min(1e-300)
            compliances = dot(torch.maximum(slopes, 0.1 * typical), self.affine.compliance)
            self.backoff = INSIDE_RANGE * float((typical @ self.ranges.square()).sqrt())
            backoffs = (self.backoff + self.extra[:, None]) * taper(
                dot(typical, self.affine.compliance)
            )
        if not len(self._all_multipliers):
            self._all_multipliers = torch.zeros_like(slacks)
        rows = torch.arange(len(values), device=values.device)[:, None, None]
        where = len(self._times), [rows], self._times[:, None]
        self._set(slacks, backoffs[..., None], compliances[..., None], *where)
        # Only the particles and the times that are near the limit, or may soon be, are evaluated.
        moves = 0 if self._last is None else (values - self._last).norm(dim=-1, keepdim=True)
        is_close = (slacks < 30 * backoffs[..., None] + moves) | (self._all_multipliers > 0)
        is_close, self._last = is_close.any(-1) | (not self.has_convex_set), values
        self._rows, times = (is_close.any(axis).nonzero()[:, 0] for axis in (1, 0))
        self.affine, self._watched = (
            self.affine.of(self._rows, times),
            (self._rows[:, None], times),
        )
        self._backoffs, self._weights, self._multipliers = (
            each.expand(len(values), -1, -1)[self._watched]
            for each in (self._backoffs, self._weights, self._all_multipliers)
        )

    def penalty(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        (gauge,), gradient = self.gauges, torch.zeros_like(coefficients)
        if not len(self._rows):
            return gradient.new_zeros(()), gradient
        values = self.affine(coefficients[self._rows])
        value, forces = self._forces(gauge.slacks(values))
        # Few points feel a force, and only those need a gradient.
        forces, values = forces.flatten(0, 1), values.flatten(0, 1)
        pushed, slopes = forces.amax(-1).nonzero()[:, 0], torch.zeros_like(values)
        if len(pushed):
            with torch.enable_grad():
                points = values[pushed].requires_grad_()
                total = -(gauge.slacks(points) * forces[pushed]).sum()
                slopes[pushed] = gauge.gradient(total, points)
            gradient[self._rows] = self.affine.pull(slopes)
        return value, gradient

    def update(self, coefficients: Tensor) -> None:
        if len(self._rows):
            slacks = self.gauges[0].slacks(self.affine(coefficients[self._rows]))
            self._all_multipliers[self._watched] = self._forces(slacks)[1]


class ChordPenalty(Penalty):
    """A term that takes each path as straight steps, and allows for how far it bulges from them."""

    def _look(self, columns: list[int], coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The nodes `(R, G + 1, d)`, each step's bulge `(R, G, d)`, and each node's compliance."""
        times = self.parameterization.nodes
        self._step_middles = ((times[:-1] + times[1:]) / 2).to(coefficients)
        self.affine: AffineMap = self.parameterization.at(columns, times)
        middles = self.parameterization.middles(columns, times)
        if (gauge := self.gauges[0]).stretch is not None:
            self.affine, middles = (
                AffineMap(gauge.stretched(each.base), gauge.stretched(each.response))
                for each in (self.affine, middles)
            )
        nodes = self.affine(coefficients)
        bulges = middles(coefficients) - (nodes[:, :-1] + nodes[:, 1:]) / 2
        return nodes, bulges, self.affine.compliance.amax(-1).expand(len(nodes), -1)
