"""The least energy under constraints, by the augmented Lagrangian method (Powell and Hestenes).

Each constraint is sampled in time as slacks g(c) of the particles' coefficients c, and tightened by
a small back-off b. Every round takes some L-BFGS steps on

    |c|²/2 + Σ max(0, λ + w (b − g(c)))² / (2 w),

sets each multiplier λ to that max(…), and raises the penalty w where a violation is not shrinking.
Only gradients are needed, so the work is linear in the particles and in the pairs that are near.

The samples prove nothing about the times between them. The search therefore ends only when the
motion is certified, and otherwise backs off further or tries again with more knots.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchslice.constraints.gauge import Gauge
from torchslice.control.motion import Motion
from torchslice.control.sampling import even_times
from torchslice.planning.constrained.certification.bezier import BezierCurves
from torchslice.planning.constrained.certification.branch_and_bound import Certificate
from torchslice.planning.constrained.lbfgs import LBFGS
from torchslice.planning.constrained.penalties.obstacles import ObstaclePenalty
from torchslice.planning.constrained.penalties.penalty import Penalty, PointPenalty
from torchslice.planning.constrained.penalties.separation import SeparationPenalty
from torchslice.planning.constrained.routes.initial_guess import InitialGuess

# The most rounds of an attempt and of a short search, the L-BFGS steps of a round, and the most
# certifications. More of any would solve a few more hard problems, and fail more slowly.
_ROUNDS, _SHORT_ROUNDS, _STEPS, _CHECKS = 70, 24, 15, 8
# A limit that is missed by this many back-offs, 4 % of it, will not be met with more knots.
_FAR = 20
# From the first stiffness on, contacts shape the paths more than the energy does. Beyond the
# second, L-BFGS makes no more progress.
_CROWDED, _STIFFEST = 500.0, 3e6
# A round has settled when it changes the energy by less than this fraction.
_SETTLED = 1e-3
# Limits on one particle's knots and coefficients, and on the swarm's samples, which bound memory.
_MOST_KNOTS, _MOST_COEFFICIENTS, _MOST_VALUES = 256, 1024, 20_000_000


@dataclass(frozen=True)
class Problem:
    """A free motion, and what it must respect.

    Attributes:
        masses: Each row's weight `(R, 1)`, with mean 1.
        count: Advances the progress bar.
        guess: An earlier motion of the same particles, from which the search starts.
    """

    motion: Motion
    gauges: list[Gauge]
    routes: InitialGuess | None
    curves: BezierCurves
    masses: Tensor
    count: Callable[[int], object]
    guess: Motion | None = None

    def with_motion(self, motion: Motion) -> Problem:
        return replace(self, motion=motion, curves=BezierCurves.of(motion))

    @property
    def separation(self) -> float | None:
        return max((g.size or 0.0 for g in self.gauges if g.kind == "pair"), default=None)

    @cached_property
    def energy(self) -> float:
        """The mean energy of the free motion."""
        _, energies = next(self.motion.follow(even_times(self.motion, 1)))
        return float((energies.flatten() * self.masses[:, 0]).mean())


def certify(motion: Motion, gauges: list[Gauge]) -> list[Certificate]:
    curves = BezierCurves.of(motion)
    return [Certificate(gauge, curves, motion.starts.shape[-2]) for gauge in gauges]


def solve(problem: Problem, attempts: int = 3) -> tuple[Motion, list[Certificate]]:
    """The first attempt that holds, each with twice the knots of the last; or else the last."""
    rows, states = len(problem.masses), problem.motion.starts.shape[-1]
    (knots, most), attempt = _knots(problem), None
    for _ in range(attempts):
        attempt = _Attempt(problem, min(knots, most), attempt)
        bent, certificates = attempt.run()
        is_finest = 4 * rows * knots * states > _MOST_VALUES or knots >= most
        if (
            all(certificate.holds for certificate in certificates)
            or is_finest
            or attempt.is_hopeless
        ):
            break
        knots *= 2
    return bent, certificates


def short_search(problem: Problem, *, surely: bool) -> list[tuple[Gauge, int]]:
    """What a short search leaves broken, each with its worst row; or only what `surely` stays so.

    It reads the optimizer's own samples, since a nonlinear plant's verdict costs many rounds.
    """
    attempt = _Attempt(problem, min(_knots(problem)), None)
    missed = attempt.short_search(_FAR if surely else 1)
    if surely and not attempt.is_hopeless:
        return []
    broken = []
    for gauge in (gauge for term in missed for gauge in term.gauges):
        values = attempt.parameterization.at(gauge.columns, attempt.parameterization.nodes)(
            attempt.coefficients
        )
        broken.append((gauge, int(gauge.slack(values).amin(1).argmin())))
    return broken


def _knots(problem: Problem) -> tuple[int, int]:
    """How many knots to begin with, and the most."""
    motion, routes = problem.motion, problem.routes
    knots = max(8 if len(problem.masses) > 128 else 16, 6 * len(motion.boundary_conditions))
    if routes is not None and routes.corners:
        queue = routes.crowd(problem.separation) // 2 if problem.separation else 0
        knots = max(knots, routes.knots(), min(queue, 96))
    return knots, max(2, min(_MOST_KNOTS, _MOST_COEFFICIENTS // motion.starts.shape[-1]))


def _paths(motion: Motion, times: Tensor) -> Tensor:
    return motion.states(times).flatten(1, -2).transpose(0, 1)


class _Attempt:
    """One search with a fixed number of knots. `before` is an attempt that failed with fewer."""

    def __init__(self, problem: Problem, knots: int, before: _Attempt | None) -> None:
        self.problem, motion, routes = problem, problem.motion, problem.routes
        self.parameterization = parameterization = motion.system.trajectory_solver().parameterize(
            motion, knots, problem.guess
        )
        self.coefficients, self.is_hopeless = parameterization.start, False
        count, states = motion.starts.shape[-2:]
        ranges, gauges = problem.curves.ranges, problem.gauges
        self.pairs = [
            SeparationPenalty(g, parameterization, count)
            for g in gauges
            if g.kind == "pair" and count > 1
        ]
        points = [
            PointPenalty(g, parameterization, ranges, states) for g in gauges if g.kind == "point"
        ]
        self.terms: list[Penalty] = [*points, *self.pairs]
        self.walls: ObstaclePenalty | None = None
        warm = None if problem.guess is None else _paths(problem.guess, parameterization.nodes)
        if routes is not None:
            reference = routes.paths(motion, parameterization.nodes, problem.separation)
            if warm is not None:
                reference = routes.space.clear_or(warm[..., routes.space.columns], reference)
            self.walls = ObstaclePenalty(
                routes.space, parameterization, reference, before.walls if before else None
            )
            self.terms.append(self.walls)
            if routes.corners:
                self.coefficients = parameterization.fit_paths(
                    routes.space.columns, self.walls.reference
                )
                for term in self.pairs:  # A soft penalty would let the queue collapse.
                    term.stiffness = _CROWDED
        if parameterization.warm is not None:
            self.coefficients = parameterization.warm
        # Two particles that meet head on need a reason to pass on one side.
        noise = torch.Generator().manual_seed(0)
        jitter = torch.randn(self.coefficients.shape, generator=noise, device="cpu")
        compliances = parameterization.at(
            list(range(states)), parameterization.nodes
        ).compliance.amax((0, 1))
        size = (
            3e-4
            * (ranges[:states] * compliances.rsqrt())
            .where(compliances > 1e-12 * compliances.max(), 0)
            .max()
        )
        self.coefficients = self.coefficients + size * jitter.to(self.coefficients)

    def run(self) -> tuple[Motion, list[Certificate]]:
        descent, before, checks = LBFGS(), torch.inf, 0
        shortfalls = [torch.inf] * len(self.terms)
        for _ in range(_ROUNDS if self.coefficients.shape[1] else 0):
            for term in self.terms:
                term.prepare(self.coefficients)
            energy = (
                self.problem.energy
                + self._energy(self.coefficients)
                - self._energy(self.parameterization.start)
            )
            is_settled, before = abs(energy - before) <= _SETTLED * energy, energy
            if is_settled and all(term.shortfall < 0.9 for term in self.terms):
                motion, certificates = self._result()
                if (
                    all(certificate.holds for certificate in certificates)
                    or (checks := checks + 1) == _CHECKS
                ):
                    return motion, certificates
                self._back_off_further(certificates)
            elif not self._stiffen(shortfalls):
                break
            shortfalls = [term.shortfall for term in self.terms]
            self._descend(descent)
        return self._result()

    def short_search(self, allowed: float) -> list[Penalty]:
        """Run a few rounds. Returns the terms whose shortfall is still above `allowed`."""
        descent, shortfalls = LBFGS(), [torch.inf] * len(self.terms)
        for left in range(_SHORT_ROUNDS, -1, -1):
            for term in self.terms:
                term.prepare(self.coefficients)
            missed = [term for term in self.terms if term.shortfall > allowed]
            if not (left and missed and self._stiffen(shortfalls)):
                break
            shortfalls = [term.shortfall for term in self.terms]
            self._descend(descent)
        return missed

    def _descend(self, descent: LBFGS) -> None:
        steps = 2 * _STEPS if self._is_jammed() else _STEPS
        coefficients = descent.run(self._objective, self.coefficients, steps)
        for term in self.terms:
            term.update(coefficients)
        self.coefficients = self.parameterization.restore(coefficients)
        self.problem.count(steps)

    def _is_jammed(self) -> bool:
        """Whether a crowd still overlaps under a stiff penalty."""
        return any(term.stiffness >= _CROWDED and term.shortfall > 3 for term in self.pairs)

    def _stiffen(self, before: list[float]) -> bool:
        """Raise the penalty of each term that is not closing in. False if that is of no use."""
        missed = [(t, b) for t, b in zip(self.terms, before, strict=True) if t.shortfall > 0.9]
        # Limits alone are convex: what a stiffer penalty leaves unchanged cannot be mended.
        is_convex = all(each.gauges[0].shape == "concave" for each in self.terms)
        for term, earlier in missed if is_convex else ():
            is_still = max(2, 0.99 * earlier) < term.shortfall < 1.01 * earlier
            if (term.stiffness > 2e3 and is_still) or (
                term.stiffness > 1e5 and term.shortfall > _FAR
            ):
                self.is_hopeless = term.shortfall > _FAR
                return False
        if missed and all(t.stiffness >= _STIFFEST and t.shortfall > 0.9 * b for t, b in missed):
            return False
        # A crowd that hardens quickly freezes with its paths tangled.
        growth = 1.22 if self._is_jammed() else 2.5
        for term, earlier in missed:
            if term.shortfall > 0.6 * earlier:
                term.press(growth, _STIFFEST, may_yield=not self._is_jammed())
        # A crowd that is pressed into a wall would be pushed through it.
        if self.walls is not None and self.pairs:
            firm = min(8 * max(term.stiffness for term in self.pairs), _STIFFEST)
            self.walls.stiffness = max(self.walls.stiffness, firm)
        return True

    def _back_off_further(self, certificates: list[Certificate]) -> None:
        """The samples missed something, so those particles must leave more room."""
        for term in self.terms:
            term.update(self.coefficients)
            for certificate in certificates:
                if certificate.gauge in term.gauges and not certificate.holds:
                    more = (
                        term.extra
                        + term.backoff / 2
                        + (-certificate.least).clamp(0, 4 * term.backoff)
                    )
                    term.extra = term.extra + more.where(
                        certificate.least < -certificate.rounding, 0
                    )
            term.prepare(self.coefficients)

    def _result(self) -> tuple[Motion, list[Certificate]]:
        motion = self.parameterization.motion(self.coefficients)
        return motion, certify(motion, self.problem.gauges)

    def _energy(self, coefficients: Tensor) -> float:
        return float((self.problem.masses * coefficients.square()).sum(1).mean())

    def _objective(self, coefficients: Tensor) -> tuple[float, Tensor]:
        value, gradient = self.parameterization.cost(coefficients, self.problem.masses)
        for term in self.terms:
            penalty, slope = term.penalty(coefficients)
            value, gradient = value + penalty, gradient.add_(slope)
        return float(value), gradient
