"""The least energy under constraints, by the augmented Lagrangian method (Powell and Hestenes).

Each constraint is sampled in time as slacks g(c) of the particles' coefficients c, and tightened by
a small back-off b. Every round takes some L-BFGS steps on

    Σ mass |c|²/2 + Σ max(0, λ + w (b − g(c)))² / (2 w),

sets each multiplier λ to that max(…), and raises the penalty w where a violation is not shrinking.
Only gradients are needed, so the work is linear in the particles and in the pairs that are near.

The samples prove nothing about the times between them. The search therefore ends only when the
motion is certified, and otherwise backs off further or tries again with more knots.

On a map the search starts from a schedule, in coefficients that keep a push local, and each round's
step is bounded as in a trust region. If it fails, a spline through the schedule may still hold.

From a warm start c₀, the cost is |c − c₀|²/2 instead. The multipliers of an earlier plan are not
kept, and under this cost they are all near 0, so a few rounds do.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchslice._core.lbfgs import LBFGS
from torchslice._core.progress import Progress
from torchslice.constraints.gauge import Gauge
from torchslice.control.motion import Motion
from torchslice.control.sampling import even_times
from torchslice.planning.constrained.certification.bezier import BezierCurves
from torchslice.planning.constrained.certification.branch_and_bound import Certificate
from torchslice.planning.constrained.penalties.obstacles import ObstaclePenalty
from torchslice.planning.constrained.penalties.penalty import Penalty, PointPenalty
from torchslice.planning.constrained.penalties.separation import SeparationPenalty
from torchslice.planning.constrained.routes.free_space import FreeSpace
from torchslice.planning.constrained.routes.initial_guess import InitialGuess
from torchslice.planning.constrained.routes.smoothing import smoothings
from torchslice.planning.constrained.waivers import Violations, Waivers

# The most rounds of an attempt and of a short search, the L-BFGS steps of a round, and the most
# certifications. More of any would solve a few more hard problems, and fail more slowly.
_ROUNDS, _SHORT_ROUNDS, _STEPS, _CHECKS = 70, 24, 15, 8
# Shortfalls, in back-offs. Below _MET a term holds at its samples with a little to spare. A crowd
# above _JAMMED is tangled. A limit that is missed by _FAR, 4 % of it, needs more than finer knots.
_MET, _JAMMED, _FAR = 0.9, 3, 20
# A term whose shortfall keeps over _PROGRESS of itself in a round is stiffened by _GROWTH, or in a
# tangled crowd by _JAMMED_GROWTH. Quicker growth takes fewer rounds, but freezes dearer paths.
_PROGRESS, _GROWTH, _JAMMED_GROWTH = 0.6, 2.5, 1.22
# Stiffnesses. A warm start, whose paths have their shape, begins at _WARM. Above _CROWDED, contacts
# shape the paths more than the energy does. A term that makes no progress above _STALLED, or is
# still far off above _STIFF, will not be met. Above _STIFFEST, L-BFGS makes no more progress.
_WARM, _CROWDED, _STALLED, _STIFF, _STIFFEST = 2e3, 500.0, 2e3, 1e5, 3e6
_FIRMER_WALLS = 8  # times the separation's stiffness, since a whole crowd may press on one particle
# In elastic mode: the rounds, and the stiffness of a constraint on states and of a limit on inputs.
# With a smaller ratio the input would give way. With softer states, waivers would be too deep.
_ELASTIC_ROUNDS, _ELASTIC, _INELASTIC = 6, 300.0, 3e5
_ELASTIC_ENERGY = 0.03  # its weight there; at its full weight, energy would buy a deeper violation
# A round has settled when it changes the energy by less than this fraction. On a map the last
# tenth comes slowly, and would take several times as long as all the rest.
_SETTLED, _SETTLED_ON_MAP = 1e-3, 7e-3
# On a map: the knots over which a push bends a path, and the first stiffness for each such stretch.
# More knots settle the pace sooner, and the contacts later. A softer start could undo the schedule.
_LOCAL, _SOFT_ON_MAP = 4, 300.0
# How many separations a scheduled robot may move in the first round, and in each later one. More
# would take fewer rounds, but let it slip past a neighbour in a corridor, where it then sticks.
_TRUSTS = 0.35, 0.7
# Limits on one particle's knots and coefficients, and on the swarm's samples, which bound memory.
_MOST_KNOTS, _MOST_COEFFICIENTS, _MOST_VALUES = 256, 1024, 20_000_000


@dataclass(frozen=True)
class Problem:
    """A free motion, and what it must respect.

    Attributes:
        masses: Each row's weight `(R, 1)`, with a mean of about 1.
        count: Advances the progress bar, and says when the time is up.
        guess: An earlier motion of the same particles, from which the search starts.
        is_trial: Whether the only question is if some motion holds, however dear.
        needs_advice: Whether a horizon that would do has yet to be named, if time is too short.
    """

    motion: Motion
    gauges: list[Gauge]
    routes: InitialGuess | None
    curves: BezierCurves
    masses: Tensor
    count: Progress
    waivers: Waivers
    guess: Motion | None = None
    is_trial: bool = False
    needs_advice: bool = True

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


def certify(
    motion: Motion, gauges: list[Gauge], waivers: Waivers | None = None
) -> list[Certificate]:
    curves, count = BezierCurves.of(motion), motion.starts.shape[-2]
    return [Certificate(gauge, curves, count, waivers=waivers) for gauge in gauges]


def all_hold(certificates: list[Certificate]) -> bool:
    return all(certificate.holds for certificate in certificates)


def certificates_if_all_hold(problem: Problem) -> list[Certificate] | None:
    """For the problem's motion. The cheapest come first, and a breach spares the others."""
    held, count = {}, problem.motion.starts.shape[-2]
    for gauge in sorted(problem.gauges, key=lambda g: (g.shape is None, g.kind == "pair")):
        held[gauge] = Certificate(gauge, problem.curves, count, True, problem.waivers)
        if not held[gauge].holds:
            return None
    return [held[gauge] for gauge in problem.gauges]


def solve(problem: Problem, attempts: int = 3) -> tuple[Motion, list[Certificate]]:
    """The first attempt that holds, each with twice the knots of the last; or else the last."""
    rows, states = len(problem.masses), problem.motion.starts.shape[-1]
    (knots, most), attempt = _knots(problem), None
    for _ in range(attempts):
        attempt = _Attempt(problem, min(knots, most), attempt)
        bent, certificates = attempt.run()
        if attempt.is_local and not all_hold(certificates) and (found := attempt.unimproved()):
            return found
        is_finest = 4 * rows * knots * states > _MOST_VALUES or knots >= most
        is_hopeless = attempt.is_hopeless or _pass_through_each_other(problem, certificates)
        if all_hold(certificates) or is_finest or is_hopeless or problem.count.is_late:
            break
        knots *= 2
    return bent, certificates


def _pass_through_each_other(problem: Problem, certificates: list[Certificate]) -> bool:
    """Whether robots overlap by half where the schedule was stuck, which no more knots mend."""
    pairs = (each for each in certificates if each.gauge.kind == "pair")
    is_deep = any(-2 * float(each.margins.min()) > (each.gauge.size or 0.0) for each in pairs)
    return is_deep and problem.routes is not None and problem.routes.is_stuck


def solve_either_way(problem: Problem) -> tuple[Motion, list[Certificate]]:
    """From the problem's own routes, and if that fails, from the other kind of initial guess."""
    found, gauges = solve(problem), problem.gauges
    if all_hold(found[1]) or problem.waivers or problem.count.is_late:
        return found
    space = FreeSpace(gauges, problem.curves.ranges, is_crowded=True)
    if problem.routes is not None and problem.routes.space.is_crowded:
        if (space := FreeSpace(gauges, problem.curves.ranges)).is_map:
            return found
    elif not InitialGuess.may_schedule(problem.motion, space, gauges, problem.routes):
        return found
    routes = InitialGuess.of(problem.motion, space, gauges, problem.count)
    if space.is_crowded and not routes.is_on_lattice:
        return found
    other = solve(replace(problem, routes=routes), attempts=1)
    return other if all_hold(other[1]) else found


def short_search(problem: Problem) -> list[tuple[Gauge, int]]:
    """What a short search leaves broken, each with its worst row.

    It reads the optimizer's own samples, since a nonlinear plant's verdict costs many rounds.
    """
    attempt = _Attempt(problem, min(_knots(problem)), None)
    missed = attempt.short_search(1)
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
    fewest, each_leg = (8, 4) if len(problem.masses) > 128 else (16, 6)
    knots = max(fewest, each_leg * len(motion.boundary_conditions))
    if routes is not None and routes.corners:
        queue = routes.crowd(problem.separation) // 2 if problem.separation else 0
        knots = max(knots, routes.knots(motion), min(queue, 96))
    return knots, max(2, min(_MOST_KNOTS, _MOST_COEFFICIENTS // motion.starts.shape[-1]))


class _Attempt:
    """One search with a fixed number of knots. `before` is an attempt that failed with fewer."""

    def __init__(self, problem: Problem, knots: int, before: _Attempt | None) -> None:
        self.problem, motion, self.is_hopeless = problem, problem.motion, False
        self._trust, self._stretches = _TRUSTS[0], 1.0
        self._may_waive = bool(problem.waivers or problem.waivers.open)
        family = motion.system.trajectory_solver().parameterize(motion, knots, problem.guess)
        family.cut_at(gauge.during for gauge in problem.gauges if gauge.during)
        self.parameterization, routes = family, problem.routes
        is_linear = not motion.system.trajectory_solver().finds_local_optima
        self.is_local = routes is not None and routes.is_on_lattice and is_linear
        if routes is not None and self.is_local:
            span = motion.system.horizon - motion.system.plan_start
            self._stretches = knots / _LOCAL
            family.localize(routes.space.columns, span / self._stretches)
        self._make_terms(before.walls if before else None)
        if family.warm is not None:
            self.coefficients = family.warm
        elif routes is not None and routes.corners:
            paths = self._routed(family.nodes) if self.walls is None else self.walls.reference
            on_routes = family.fit_paths(routes.space.columns, paths)
            self.coefficients = on_routes + self._jitter() * (not self.is_local)
        else:
            self.coefficients = family.start + self._jitter()

    def _make_terms(self, earlier: ObstaclePenalty | None) -> None:
        """The penalties, with no multipliers yet. The walls' reference goes on from `earlier`."""
        problem, family = self.problem, self.parameterization
        waivers, routes, ranges = problem.waivers, problem.routes, problem.curves.ranges
        count, states = problem.motion.starts.shape[-2:]
        apart = [gauge for gauge in problem.gauges if gauge.kind == "pair" and count > 1]
        self.pairs = [SeparationPenalty(gauge, family, waivers, count) for gauge in apart]
        for gauge in apart:  # Particles that give way move this far, even off a flat free motion.
            ranges = ranges.clone()
            ranges[gauge.columns] = ranges[gauge.columns].clamp_min(gauge.size or 0.0)
        singles = [gauge for gauge in problem.gauges if gauge.kind == "point"]
        points = [PointPenalty(gauge, family, waivers, ranges, states) for gauge in singles]
        self.terms: list[Penalty] = [*points, *self.pairs]
        self.walls: ObstaclePenalty | None = None
        if routes is not None and routes.space.walls:
            paths = self._routed(family.nodes)
            self.walls = ObstaclePenalty(
                routes.space, family, waivers, paths, earlier, routes.backoff
            )
            self.terms.append(self.walls)
            for pairs in self.pairs if routes.corners else ():
                pairs.stiffness = _CROWDED  # A soft penalty would let a queue collapse.
        for term in self.terms if problem.guess is not None else ():
            term.stiffness = _WARM
        for term in self.terms if self.is_local else ():
            firmness = _FIRMER_WALLS if term is self.walls else 1
            term.stiffness = _SOFT_ON_MAP * self._stretches * firmness

    def _routed(self, times: Tensor) -> Tensor:
        problem = self.problem
        assert problem.routes is not None
        return problem.routes.paths(problem.guess or problem.motion, times, problem.separation)

    def unimproved(self) -> tuple[Motion, list[Certificate]] | None:
        """The routes themselves as a motion of the plant, if some smoothing of them holds."""
        family, routes = self.parameterization, self.problem.routes
        assert routes is not None
        if self.problem.count.is_late and any(leg.has_conflicts for leg in routes.legs if leg):
            return None  # Three more verdicts would take long, and hardly ever hold.
        knots, times = family.times(1), family.times(3)
        positions = family.at(routes.space.columns, times)
        for paths in smoothings(self._routed(knots), knots, times):
            motion = family.motion(positions.fit(paths, 1e12))
            if certificates := certificates_if_all_hold(self.problem.with_motion(motion)):
                return motion, certificates
        return None

    def _jitter(self) -> Tensor:
        """Two particles that meet head on need a reason to pass on one side."""
        family, noise = self.parameterization, torch.Generator().manual_seed(0)
        ranges = self.problem.curves.ranges[: self.problem.motion.starts.shape[-1]]
        jitter = torch.randn(family.start.shape, generator=noise, device="cpu")
        compliances = family.at(list(range(len(ranges))), family.nodes).compliance.amax((0, 1))
        sizes = (ranges * compliances.rsqrt()).where(compliances > 1e-12 * compliances.max(), 0)
        return 3e-4 * sizes.max() * jitter.to(family.start)

    def run(self) -> tuple[Motion, list[Certificate]]:
        descent, before, checks = LBFGS(), torch.inf, 0
        shortfalls = [torch.inf] * len(self.terms)
        may_search = self.coefficients.shape[1] and not self.problem.count.is_late
        for _ in range(_ROUNDS if may_search else 0):
            for term in self.terms:
                term.prepare(self.coefficients)
            energy = (
                self.problem.energy
                + self._energy(self.coefficients)
                - self._energy(self.parameterization.start)
            )
            settled = _SETTLED_ON_MAP if self.is_local else _SETTLED
            is_settled, before = abs(energy - before) <= settled * energy, energy
            is_settled |= self.problem.guess is not None or self.problem.is_trial
            if is_settled and all(term.shortfall < _MET for term in self.terms):
                motion, certificates = self._result()
                if self._waive_unavoidable(certificates, may_add=checks > 0):
                    motion, certificates = self._result()
                if all_hold(certificates) or (checks := checks + 1) == _CHECKS:
                    return motion, certificates
                self._back_off_further(certificates)
            elif not self._stiffen(shortfalls):
                break
            if self.problem.count.is_late:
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
        self.coefficients = self.parameterization.restore(self._trusted(coefficients))
        self.problem.count(steps)

    def _trusted(self, coefficients: Tensor) -> Tensor:
        """Shorten each scheduled robot's step, so that it cannot pass one that was not watched."""
        routes, family, separation = (
            self.problem.routes,
            self.parameterization,
            self.problem.separation,
        )
        if not (self.is_local and routes and routes.is_scheduled and separation):
            return coefficients
        nodes = family.at(routes.space.columns, family.nodes)
        moves = (nodes(coefficients) - nodes(self.coefficients)).norm(dim=-1).amax(1, keepdim=True)
        radius, self._trust = self._trust * separation, _TRUSTS[1]
        return self.coefficients.lerp(coefficients, radius / moves.clamp_min(radius))

    def _is_jammed(self) -> bool:
        """Whether a crowd still overlaps under a stiff penalty. A warm start is not tangled."""
        if self.problem.guess is not None:
            return False
        return any(term.stiffness >= _CROWDED and term.shortfall > _JAMMED for term in self.pairs)

    def _stiffen(self, before: list[float]) -> bool:
        """Raise the penalty of each term that is not closing in. False if that is of no use.

        `before` holds the terms' shortfalls in the last round.
        """
        missed = [(t, b) for t, b in zip(self.terms, before, strict=True) if t.shortfall > _MET]
        stalled = [t for t, b in missed if t.stiffness > _STALLED and t.shortfall > max(1, 0.9 * b)]
        if self._waive(stalled):
            return True
        # Limits alone are convex: what a stiffer penalty leaves unchanged cannot be mended.
        is_convex = all(each.gauges[0].shape == "concave" for each in self.terms)
        # So, nearly, is a corridor on a map, and a trial of single trips on their routes.
        is_nearly = self.is_local or self.problem.is_trial
        limits = [(t, b) for t, b in missed if t.gauges[0].shape == "concave" and t.gauges[0].size]
        for term, earlier in missed if is_convex else limits if is_nearly else ():
            is_still = max(2, 0.99 * earlier) < term.shortfall < 1.01 * earlier
            is_far = term.shortfall > _FAR
            if term.stiffness / self._stretches > (
                _STALLED if is_still else _STIFF if is_far else torch.inf
            ):
                self.is_hopeless = is_far
                return False
        if missed and all(t.stiffness >= _STIFFEST and t.shortfall > 0.9 * b for t, b in missed):
            return False
        # A crowd that hardens quickly freezes with its paths tangled.
        growth = _JAMMED_GROWTH if self._is_jammed() else _GROWTH
        for term, earlier in missed:
            if term.shortfall > _PROGRESS * earlier:
                term.press(growth, _STIFFEST, may_yield=not self._is_jammed())
        # A crowd that is pressed into a wall would be pushed through it.
        if self.walls is not None and self.pairs:
            firm = min(_FIRMER_WALLS * max(term.stiffness for term in self.pairs), _STIFFEST)
            self.walls.stiffness = max(self.walls.stiffness, firm)
        return True

    def _waive(self, stalled: list[Penalty]) -> bool:
        """Relax the waivers of the particles on which terms have stalled. False if none has one."""
        waivers = self.problem.waivers
        stuck = [waivers.open_to(term.violations()) for term in stalled if self._may_waive]
        if not any(len(each) for each in stuck):
            return False
        if any(t.shortfall > 1 and not self._reads_states(t.gauges[0]) for t in self.terms):
            self._run_elastic()
        rows, terms = torch.cat(stuck), (t for t in self.terms if self._reads_states(t.gauges[0]))
        self._may_waive = sum(waivers.relax(term.violations().of(rows)) for term in terms) > 0
        self._make_terms(self.walls)  # The multipliers grew against the impossible.
        for term in self.terms:
            term.prepare(self.coefficients)
        return True

    def _run_elastic(self) -> None:
        """Elastic mode: hold the limits on the input firmly, and all else by soft penalties alone.

        What is then still violated is what no allowed input avoids.
        """
        self._make_terms(self.walls)
        firm, descent = [t for t in self.terms if not self._reads_states(t.gauges[0])], LBFGS()
        for term in self.terms:
            term.stiffness = _INELASTIC if term in firm else _ELASTIC
            term.prepare(self.coefficients)
        for _ in range(_ELASTIC_ROUNDS):
            objective = partial(self._objective, weight=_ELASTIC_ENERGY)
            coefficients = descent.run(objective, self.coefficients, _STEPS)
            for term in firm:
                term.update(coefficients)
            self.coefficients = self.parameterization.restore(coefficients)
            for term in self.terms:
                term.prepare(self.coefficients)

    def _reads_states(self, gauge: Gauge) -> bool:
        """If not, it is never waived: no start is a reason to exceed a limit on the input."""
        return min(gauge.columns) < self.problem.motion.starts.shape[-1]

    def _waive_unavoidable(self, certificates: list[Certificate], may_add: bool) -> bool:
        """Allow for violations on the first step, between samples that the search has met."""
        waivers, first_step, is_changed = (
            self.problem.waivers,
            self.parameterization.nodes[1],
            False,
        )
        for each in certificates:
            if not each.holds and self._reads_states(each.gauge):
                rows = ((each.least < -each.rounding) & (each.times < first_step)).nonzero()[:, 0]
                pairs = [rows, each.others[rows]]
                found = Violations([each.gauge], pairs, each.times[rows], -each.least[rows])
                is_changed |= waivers.deepen(found, may_add=may_add or each.gauge.kind == "pair")
        return is_changed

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
        return motion, certify(motion, self.problem.gauges, self.problem.waivers)

    def _energy(self, coefficients: Tensor) -> float:
        energies = coefficients * self.parameterization.energy_gradient(coefficients)
        return float((self.problem.masses * energies).sum(1).mean())

    def _objective(self, coefficients: Tensor, weight: float = 1.0) -> tuple[float, Tensor]:
        masses = weight * self.problem.masses
        value, gradient = self.parameterization.cost(coefficients, masses)
        if (warm := self.parameterization.warm) is not None:
            pull = masses * self.parameterization.energy_gradient(warm)
            value, gradient = value + (pull * (warm / 2 - coefficients)).sum(), gradient - pull
        for term in self.terms:
            penalty, slope = term.penalty(coefficients)
            value, gradient = value + penalty, gradient.add_(slope)
        return float(value), gradient
