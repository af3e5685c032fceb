"""A plan as positions over time, and the check of other curves against its constraints.

A file cannot hold a plan exactly, and a plan keeps very little to spare. So the curves that a file
holds are presented as a motion, and pass through the certification that judged the plan.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.interpolate import BPoly, CubicSpline, PPoly
from torch import Tensor

from torchslice._core.checks import ConstraintWarning, check_positive
from torchslice.constraints.base import make_gauges
from torchslice.control.boundary import times_of
from torchslice.control.motion import Motion
from torchslice.files.drones.export import Export
from torchslice.files.drones.flat_outputs import FlatOutputs, checked_positions
from torchslice.planning.constrained.certification.bezier import BezierCurves
from torchslice.planning.constrained.certification.branch_and_bound import Certificate
from torchslice.planning.constrained.diagnosis import breach
from torchslice.rollouts.trajectory import Trajectory, planned_motion
from torchslice.slicing.verdict import warn_user
from torchslice.systems.integrator import Integrator

# From times (Q,) and the order of a derivative, to its values (Q, N, d).
Curves = Callable[[np.ndarray, int], np.ndarray]
# The pieces that are checked at once. More would take fewer calls, and more memory.
_PIECES_AT_ONCE = 256
# The steps of each smooth piece at which the deviation is measured. More would take longer.
_MEASURED_STEPS = 8


@dataclass(frozen=True)
class Verdict:
    """On some curves. A margin is NaN if its constraint reads what positions do not fix."""

    deviation: float
    margins: np.ndarray
    breaches: list[str]


class Flight:
    """The positions of a planned trajectory.

    Attributes:
        planned: The positions `(N, d)` as a piecewise polynomial of the plan's own time.
        derivatives: The same, and then the velocities and so on, up to the plant's order.
        keyframes: The times of its goals, at which it may turn sharply.
    """

    def __init__(self, path: Trajectory, positions: Any, height: Any, tolerance: float) -> None:
        motion = planned_motion(path, "An export")
        if motion.starts.ndim != 2:
            raise ValueError(
                "An export holds one swarm, but this is a batch. "
                "Steer the member that you want by itself."
            )
        (self.count, states), inputs = motion.starts.shape, motion.system.input_count(motion.starts)
        positions = checked_positions(positions, height, states, inputs)
        self.height = None if height is None else check_positive(height, "height", or_zero=True)
        self.tolerance = check_positive(tolerance, "tolerance")
        self.outputs = FlatOutputs.of(motion, positions)
        curves = BezierCurves.of(motion)
        self.derivatives, self._stops = _derivatives(motion, curves, self.outputs), curves.stops
        self.planned = self.derivatives[0]
        self.start, self.end = self.planned.x[[0, -1]].tolist()
        self.keyframes = np.array(times_of(motion.boundary_conditions))
        self._gauges = make_gauges(path.constraints, states, inputs, path.states.dtype)
        self._was_broken = np.array([] if path.margins is None else path.margins.tolist()) < 0
        self._like = motion.starts.double()

    def names(self) -> list[str]:
        return file_names(self.count)

    def check(self, curves: Curves, edges: np.ndarray) -> Verdict:
        """Judge curves that are polynomials between `edges`."""
        is_known = np.append(self.outputs.is_known, True)  # the last column is the time
        checked = [k for k, gauge in enumerate(self._gauges) if is_known[gauge.columns].all()]
        margins, breaches, deviation = np.full(len(self._gauges), math.nan), {}, 0.0
        margins[checked] = math.inf
        for first in range(0, len(edges) - 1, _PIECES_AT_ONCE):
            span = edges[first : first + _PIECES_AT_ONCE + 1]
            deviation = max(deviation, self._deviation(curves, span))
            if not checked:
                continue
            motion = WrittenMotion(curves, span, self.outputs, self._like)
            # The files may touch a wall where the plan may: at its start and its goals.
            written = replace(BezierCurves.of(motion), stops=self._stops)
            for k in checked:
                certificate = Certificate(self._gauges[k], written, self.count)
                if (margin := float(certificate.margins[0])) < min(margins[k], 0):
                    breaches[k] = breach(certificate, motion)
                margins[k] = min(margins[k], margin)
        return Verdict(deviation, margins, list(breaches.values()))

    def faults(self, verdict: Verdict) -> list[str]:
        """What finer curves would mend, which leaves out what the plan itself breaks."""
        is_new = (verdict.margins < 0) & ~self._was_broken
        faults = [
            f"break {self._gauges[k].name} by {-verdict.margins[k]:.3g}"
            for k in np.flatnonzero(is_new)
        ]
        return faults + [f"stray {verdict.deviation:.3g} from the plan"] * (
            verdict.deviation > self.tolerance
        )

    def report(self, kind: str, verdict: Verdict, remedy: str, **details: Any) -> Export:
        """Warn of all that is wrong with the files, or is not known of them."""
        pairs = zip(self._gauges, verdict.margins, strict=True)
        unchecked = [gauge.name for gauge, margin in pairs if math.isnan(margin)]
        fault = None
        if verdict.breaches:
            cure = "The plan is not feasible either" if self._was_broken.any() else remedy
            fault = f"{'; '.join(verdict.breaches)}. {cure}"
            warn_user(f"The {kind} files are not feasible: {fault}.", ConstraintWarning)
        if unchecked:
            warn_user(
                f"The {kind} files were not checked against {', '.join(unchecked)}: they hold "
                "only positions, which do not fix all that is limited there.",
                ConstraintWarning,
            )
        if verdict.deviation > self.tolerance:
            warn_user(
                f"The {kind} files stray {verdict.deviation:.3g} from the plan, over the tolerance "
                f"of {self.tolerance:g}. {remedy}."
            )
        feasible = False if fault else None if unchecked else True
        margins = tuple(verdict.margins.tolist())
        return Export(feasible, margins, fault, verdict.deviation, **details)

    def _deviation(self, curves: Curves, span: np.ndarray) -> float:
        own = self.planned.x
        edges = np.union1d(span, own[(span[0] < own) & (own < span[-1])])
        times = np.linspace(edges[:-1], edges[1:], _MEASURED_STEPS + 1)
        return max(
            float(np.linalg.norm(curves(t, 0) - self.planned(t), axis=-1).max()) for t in times
        )


class WrittenMotion(Motion):
    """A stretch of written curves, as the certification reads a motion."""

    def __init__(
        self, curves: Curves, edges: np.ndarray, outputs: FlatOutputs, like: Tensor
    ) -> None:
        self._curves, self._outputs, self._like = curves, outputs, like
        clock = Integrator(float(edges[-1]))  # only its span of time is read
        clock.plan_start = float(edges[0])
        super().__init__(clock, self.states(torch.from_numpy(edges[:1]))[0], None, edges.tolist())

    def states(self, times: Tensor) -> Tensor:
        return self._rows(times)[..., : self._like.shape[-1]]

    def controls(self, times: Tensor) -> Tensor:
        return self._rows(times)[..., self._like.shape[-1] :]

    def _rows(self, times: Tensor) -> Tensor:
        derivatives = [self._curves(times.numpy(force=True), k) for k in range(self._outputs.depth)]
        return torch.from_numpy(self._outputs.rows(derivatives)).to(self._like)


def file_names(count: int) -> list[str]:
    """One for each drone, numbered from 0 like the particles, and sorting in that order."""
    digits = max(3, len(str(count - 1)))
    return [f"drone_{row:0{digits}}.csv" for row in range(count)]


def csv_text(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """Numbers are written in full, so that they read back as those that were checked."""
    return "".join(",".join(map(str, row)) + "\n" for row in (header, *rows))


def _derivatives(motion: Motion, curves: BezierCurves, outputs: FlatOutputs) -> list[PPoly]:
    """The positions and their derivatives up to the plant's order.

    They are read from the states and inputs where that can be done, since differentiating a fit
    loses digits. A discrete plant has positions only at its steps, which a cubic spline joins.
    """
    derivatives = []
    edges, rows = curves.edges.numpy(force=True), curves.points.numpy(force=True)
    for matrix, offset in zip(outputs.matrix, outputs.offsets, strict=True):
        points = np.moveaxis(rows @ matrix.T + offset, 2, 0)
        if motion.system.sample_times is not None:
            curve = CubicSpline(edges, np.concatenate([points[0], points[-1, -1:]]))
        else:  # Far from the origin, the change of basis would cancel digits.
            curve = PPoly.from_bernstein_basis(BPoly(points - points[0], edges))
            curve.c[-1] += points[0]
        derivatives.append(curve)
    while len(derivatives) <= outputs.order:
        derivatives.append(derivatives[-1].derivative())
    return derivatives
