"""From a free motion to one that keeps the constraints, or to the reason why none does.

A motion that is certified as it stands is returned unchanged. Otherwise the causes that no search
could mend are looked for first, since they are quick to find, and then the search runs.
What is impossible is waived, for as few particles and as short a time as will do, or else given up.
Every other constraint is still enforced, and the certificates that a user sees excuse nothing.
"""

from __future__ import annotations

import math
from dataclasses import replace

from torchslice._core.progress import Progress
from torchslice._core.shards import Shards
from torchslice.constraints.base import Constraint, make_gauges
from torchslice.constraints.gauge import Gauge, own_gradients
from torchslice.constraints.limits import convex_limits
from torchslice.control.equilibrium import HeldMotion
from torchslice.control.motion import Motion
from torchslice.control.system import System
from torchslice.laws.cloud import Cloud
from torchslice.planning.constrained import diagnosis
from torchslice.planning.constrained.augmented_lagrangian import (
    Problem,
    all_hold,
    certificates_if_all_hold,
    certify,
    solve,
    solve_either_way,
)
from torchslice.planning.constrained.certification.bezier import BezierCurves
from torchslice.planning.constrained.certification.branch_and_bound import Certificate
from torchslice.planning.constrained.outcome import Outcome, joined_causes
from torchslice.planning.constrained.routes.initial_guess import InitialGuess
from torchslice.planning.constrained.waivers import Waivers
from torchslice.planning.constrained.windows import enforce_in_windows, needs_windows

# The least weight of a particle, over the mean. A lighter one would be thrown about for no gain.
_LIGHTEST = 0.05
# A parameterization has a coefficient for every state at every knot, which limits the states.
_MOST_STATES = 128
# An upset of up to this fraction of the states' range is mended from the earlier plan. After a
# larger one, the plan that is nearest to that one may be far from the cheapest.
_SMALL_UPSET = 0.1


class Enforcer:
    """The constraints of one plan. They are checked against the system before any work is done."""

    def __init__(
        self,
        constraints: list[Constraint],
        system: System,
        source: Cloud,
        shards: Shards,
        count: Progress,
    ) -> None:
        if constraints and shards.group is not None:
            raise ValueError(
                "constraints cannot be used with a process group, since every particle must see "
                "the others. Gather the clouds on one rank."
            )
        if constraints and source.points.is_meta:
            raise ValueError("constraints need the particles' values, which meta tensors lack.")
        sizes = source.dimension, system.input_count(source.points)
        self.source, self.count = source, count
        self.gauges = make_gauges(constraints, *sizes, source.points.dtype)
        for gauge in self.gauges:
            if gauge.during and not (gauge.during[0] < system.horizon and gauge.during[1] > 0):
                raise ValueError(
                    f"{gauge.name} applies for no part of the flight, which lasts from t = 0 to "
                    f"{system.horizon:g}. Change its `during`, or the system's horizon."
                )

    def gauges_of(self, system: System) -> list[Gauge]:
        """As they apply over the system's times."""
        return [gauge.within(system.plan_start, system.horizon) for gauge in self.gauges]

    def limited(self, system: System) -> System:
        """The system with the convex limits inside its solver, if that takes them."""
        always = [gauge for gauge in self.gauges_of(system) if gauge.during is None]
        width = self.source.dimension + system.input_count(self.source.points)
        return system.trajectory_solver().within(convex_limits(always, width))

    def enforce(self, motion: Motion, guess: Motion | None = None) -> Outcome:
        """The motion to the same goals that keeps the constraints, if one is found."""
        if not self.gauges:
            return Outcome(motion, [])
        if any(
            each.control(each.system.plan_start).requires_grad
            for each in motion.parts_until(math.inf)
        ):
            raise ValueError(
                "Gradients do not pass through constraints. Steer under torch.no_grad(), or detach "
                "the source, the target and the system's parameters."
            )
        with own_gradients():
            if not needs_windows(motion):
                return self._enforce(motion, guess)
            return self.as_given(enforce_in_windows(motion, self._enforce, self.certify))

    def certify(self, motion: Motion) -> Outcome:
        """Check a motion, and leave it as it is."""
        with own_gradients():
            return Outcome(
                motion, certify(motion, self.gauges_of(motion.system)) if self.gauges else []
            )

    def as_given(self, outcome: Outcome) -> Outcome:
        """An outcome that was joined from windows, for the constraints over all times."""
        for certificate, gauge in zip(outcome.certificates, self.gauges, strict=True):
            certificate.gauge = gauge
        return outcome

    def _enforce(self, motion: Motion, guess: Motion | None = None) -> Outcome:
        system, rows = motion.system, motion.starts.shape[:-1]
        self.count.describe(
            f"constraints at t = {system.plan_start:g} of {(system.whole or system).horizon:g}"
        )
        masses = self.source.probabilities.detach().double().expand(rows) * rows[-1]
        masses, gauges = masses.clamp_min(_LIGHTEST).reshape(-1, 1), self.gauges_of(system)
        waivers, curves = Waivers(motion, () if guess is None else gauges), BezierCurves.of(motion)
        outcome = _constrain(
            Problem(motion, gauges, None, curves, masses, self.count, waivers, guess)
        )
        if self.count.is_late and outcome.fault() is not None and not outcome.keeps_the_rest:
            late = (
                f"the search was stopped by time_limit={self.count.time_limit:g}. Raise that limit"
            )
            return replace(outcome, cause=joined_causes([outcome.cause, late]))
        return outcome


def _constrain(problem: Problem) -> Outcome:
    motion, gauges, waivers = problem.motion, problem.gauges, problem.waivers
    obstructions = list(diagnosis.broken_boundaries(motion, gauges, problem.curves))
    for each in obstructions:
        if each.broken is None:
            return _without(each, problem)
        waivers.add(each.gauge, each.stop, *each.broken)
    causes = [each.cause for each in obstructions]
    if (certificates := certificates_if_all_hold(problem)) is not None:
        return _outcome(problem, motion, certificates, causes)
    if cause := _why_rigid(motion):
        return Outcome(motion, _certify_free(problem, gauges), joined_causes([*causes[:2], cause]))
    if problem.count.is_late:
        return Outcome(motion, _certify_free(problem, gauges), joined_causes(causes) or None)
    if problem.guess is not None and _is_small_upset(problem, problem.guess):
        routes = InitialGuess.unrouted(motion, gauges, problem.curves.ranges)
        warm = replace(problem, routes=routes, waivers=waivers.take(slice(None), motion))
        if all_hold((found := solve(warm, attempts=1))[1]):
            return _without_new_waivers(warm) or _outcome(warm, *found, causes)
    routes = InitialGuess.first(motion, gauges, problem.curves.ranges, problem.count)
    problem = replace(problem, routes=routes, guess=None)
    if routes is not None and (cut_off := routes.cut_off).any():
        waivers.cut_off = cut_off
        causes.append(diagnosis.no_route(int(cut_off.nonzero()[0]), motion))
    is_local = motion.system.trajectory_solver().finds_local_optima
    # Only the solver's own motion can be solved again for a longer horizon.
    may_retime = motion.is_least_energy or is_local
    convex = [gauge for gauge in gauges if gauge.shape == "concave" and may_retime]
    limits = _certify_free(problem, convex, waivers)
    is_on_map = routes is not None and routes.is_on_lattice
    is_probed = may_retime and not (routes and routes.has_time_to_spare(motion, limits))
    if is_probed and (late := diagnosis.too_little_time(problem, limits, early=True)):
        return _without(late, replace(problem, needs_advice=False))
    bent, certificates = solve_either_way(problem)
    if may_retime and (is_local or is_on_map) and not all_hold(certificates):
        limits = [each for each in certificates if each.gauge.shape == "concave"]
        if late := diagnosis.too_little_time(problem, limits, early=False):
            return _without(late, replace(problem, needs_advice=False))
    if not all_hold(certificates) and (outcome := _round_timed_walls(problem)):
        return outcome
    outcome = _without_new_waivers(problem) or _outcome(problem, bent, certificates, causes)
    collides = any(each.gauge.kind == "pair" and not each.holds for each in outcome.certificates)
    if collides and routes is not None and routes.is_stuck and not outcome.keeps_the_rest:
        return replace(outcome, cause=joined_causes([outcome.cause, diagnosis.NO_SCHEDULE]))
    return outcome


def _round_timed_walls(problem: Problem) -> Outcome | None:
    """A plan that avoids at all times the walls that stand for a while, and so has routes."""
    timed = [gauge for gauge in problem.gauges if gauge.solid is not None and gauge.during]
    if not timed or problem.count.is_late:
        return None
    gauges = [replace(g, kind="wall", during=None) if g in timed else g for g in problem.gauges]
    waivers = Waivers(problem.motion)
    motion = _constrain(replace(problem, gauges=gauges, routes=None, waivers=waivers)).motion
    certificates = certify(motion, problem.gauges)
    return Outcome(motion, certificates, keeps_the_rest=True) if all_hold(certificates) else None


def _without_new_waivers(problem: Problem) -> Outcome | None:
    """A plan without the waivers that the search gave itself, if a closer look finds one."""
    if not diagnosis.are_waivers_needless(problem):
        return None
    waivers = Waivers(problem.motion, [gauge for gauge in problem.gauges if gauge.kind == "pair"])
    outcome = _constrain(replace(problem, routes=None, guess=None, waivers=waivers))
    return outcome if outcome.keeps_the_rest else None


def _outcome(
    problem: Problem, motion: Motion, certificates: list[Certificate], causes: list[str]
) -> Outcome:
    """From certificates that were made under the waivers."""
    if not problem.waivers:
        return Outcome(motion, certificates, keeps_the_rest=all_hold(certificates))
    cause = (
        joined_causes(causes)
        or "some particles start too near a constraint, or too fast, to keep it"
    )
    return Outcome(motion, certify(motion, problem.gauges), cause, all_hold(certificates))


def _without(obstruction: diagnosis.Obstruction, problem: Problem) -> Outcome:
    """Give up one constraint, and enforce the others."""
    others = [gauge for gauge in problem.gauges if gauge is not obstruction.gauge]
    waivers = Waivers(problem.motion, problem.waivers.open)
    rest = _constrain(replace(problem, gauges=others, routes=None, waivers=waivers))
    certificates = certify(rest.motion, problem.gauges)
    given_up = f"{obstruction.gauge.name} is given up for all the particles"
    return Outcome(
        rest.motion,
        certificates,
        joined_causes([f"{obstruction.cause}. {given_up}", rest.cause]),
        rest.keeps_the_rest,
    )


def _certify_free(
    problem: Problem, gauges: list[Gauge], waivers: Waivers | None = None
) -> list[Certificate]:
    count = problem.motion.starts.shape[-2]
    return [Certificate(each, problem.curves, count, waivers=waivers) for each in gauges]


def _why_rigid(motion: Motion) -> str | None:
    if isinstance(motion, HeldMotion):
        start, end = motion.system.plan_start, motion.system.horizon
        return f"from t = {start:g} to {end:g} the formation is held, so it cannot give way"
    if (states := motion.starts.shape[-1]) > _MOST_STATES:
        return f"paths are bent in at most {_MOST_STATES} states, and these have {states}"
    return motion.system.trajectory_solver().why_rigid(motion)


def _is_small_upset(problem: Problem, guess: Motion) -> bool:
    motion = problem.motion
    upsets = (motion.starts - guess.state(motion.system.plan_start)).abs().flatten(0, -2)
    return bool(
        upsets.norm(dim=-1).max() <= _SMALL_UPSET * problem.curves.ranges[: upsets.shape[-1]].norm()
    )
