"""From a free motion to one that keeps the constraints, or to the reason why none does.

A motion that is certified as it stands is returned unchanged. Otherwise the causes that no search
could mend are looked for first, since they are quick to find, and then the search runs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice._core.checks import ConstraintWarning
from torchslice._core.shards import Shards
from torchslice.constraints.base import Constraint
from torchslice.constraints.gauge import Gauge, own_gradients
from torchslice.control.motion import Motion
from torchslice.control.system import System
from torchslice.laws.cloud import Cloud
from torchslice.planning.constrained import diagnosis
from torchslice.planning.constrained.augmented_lagrangian import Problem, solve
from torchslice.planning.constrained.certification.bezier import BezierCurves
from torchslice.planning.constrained.certification.branch_and_bound import Certificate
from torchslice.planning.constrained.certification.sampled_slack import slacks_at
from torchslice.planning.constrained.routes.free_space import FreeSpace
from torchslice.planning.constrained.routes.initial_guess import InitialGuess
from torchslice.slicing.verdict import warn_user

# The least weight of a particle, over the mean. A lighter one would be thrown about for no gain.
_LIGHTEST = 0.05
# A parameterization has a coefficient for every state at every knot, which limits the states.
_MOST_STATES = 128


class Feasibility(NamedTuple):
    margins: Tensor  # (..., C)
    fault: str | None


@dataclass(frozen=True)
class Outcome:
    """A motion, a certificate for each constraint, and why the request is impossible, if it is."""

    motion: Motion
    certificates: list[Certificate]
    cause: str | None = None

    def fault(self) -> str | None:
        """What to tell the user, unless every constraint holds."""
        broken = [
            diagnosis.breach(each, self.motion) for each in self.certificates if not each.holds
        ]
        if not broken:
            return None
        breaches = "; ".join(broken[:4]) + (f"; and {len(broken) - 4} more" * (len(broken) > 4))
        if self.cause is not None:
            return f"{self.cause}. The plan ignores the constraints, so {breaches}"
        return (
            f"{breaches}. The search is local, and found no better: give it a longer horizon, "
            "looser limits or wider gaps"
        )

    def judge(self, times: Tensor, like: Tensor) -> Feasibility:
        """Warn of what is broken. The user gets the states at `times`, in the dtype of `like`."""
        batch, dtype = self.motion.starts.shape[:-2], like.dtype
        if not self.certificates:
            return Feasibility(like.new_zeros(*batch, 0), None)
        margins = torch.stack([each.margins for each in self.certificates], -1)
        if (fault := self.fault()) is None and dtype != torch.float64:
            with torch.no_grad():
                margins, fault = _after_rounding(self, margins, times, dtype)
        if fault is not None:
            warn_user(f"The plan is not feasible: {fault}.", ConstraintWarning)
        return Feasibility(margins.reshape(*batch, -1).to(dtype), fault)


class Enforcer:
    """The constraints of one plan. They are checked against the system before any work is done.

    `count(steps)` advances the progress bar.
    """

    def __init__(
        self,
        constraints: list[Constraint],
        system: System,
        source: Cloud,
        shards: Shards,
        count: Callable[[int], object],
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
        self.gauges = [_gauge(each, *sizes) for each in constraints]

    def enforce(self, motion: Motion, guess: Motion | None = None) -> Outcome:
        """The motion to the same goals that keeps the constraints, if one is found."""
        if not self.gauges:
            return Outcome(motion, [])
        if motion.control(motion.system.plan_start).requires_grad:
            raise ValueError(
                "Gradients do not pass through constraints. Steer under torch.no_grad(), or detach "
                "the source, the target and the system's parameters."
            )
        rows = motion.starts.shape[:-1]
        masses = self.source.probabilities.detach().double().expand(rows) * rows[-1]
        with own_gradients():
            return self._constrain(motion, masses.clamp_min(_LIGHTEST).reshape(-1, 1), guess)

    def _constrain(self, motion: Motion, masses: Tensor, guess: Motion | None) -> Outcome:
        gauges, solver = self.gauges, motion.system.trajectory_solver()
        curves, (particles, states) = BezierCurves.of(motion), motion.starts.shape[-2:]

        def certify(chosen: list[Gauge]) -> list[Certificate]:
            return [Certificate(gauge, curves, particles) for gauge in chosen]

        def impossible(cause: str) -> Outcome:
            return Outcome(motion, certify(gauges), cause)

        if cause := diagnosis.broken_boundary(motion, gauges, curves):
            return impossible(cause)
        # The cheapest to check come first, and one that is broken spares the others.
        held = {}
        for gauge in sorted(gauges, key=lambda gauge: (gauge.kind == "pair", gauge.shape is None)):
            held[gauge] = Certificate(gauge, curves, particles, hasty=True)
            if not held[gauge].holds:
                break
        else:
            return Outcome(motion, [held[gauge] for gauge in gauges])
        if states > _MOST_STATES:
            return impossible(
                f"paths are bent in at most {_MOST_STATES} states, and these have {states}"
            )
        if cause := solver.why_rigid(motion):
            return impossible(cause)
        routes = None
        if any(gauge.kind == "wall" for gauge in gauges):
            routes = InitialGuess.of(motion, FreeSpace(gauges, curves.ranges))
            if routes.cut_off.any():
                return impossible(diagnosis.no_route(int(routes.cut_off.nonzero()[0]), motion))
        problem = Problem(motion, gauges, routes, curves, masses, self.count, guess)
        limits = certify([gauge for gauge in gauges if gauge.shape == "concave"])
        # Only the solver's own motion can be solved again for a longer horizon.
        can_retime = motion.is_least_energy or solver.finds_local_optima
        if can_retime and (cause := diagnosis.too_little_time(problem, limits, early=True)):
            return impossible(cause)
        outcome = Outcome(*solve(problem))
        if solver.finds_local_optima and outcome.fault():
            limits = [each for each in outcome.certificates if each.gauge.shape == "concave"]
            if cause := diagnosis.too_little_time(problem, limits, early=False):
                return impossible(cause)
        return outcome


@own_gradients()
def _gauge(constraint: Constraint, states: int, inputs: int) -> Gauge:
    return constraint.gauge(states, inputs)


def _after_rounding(
    outcome: Outcome, margins: Tensor, times: Tensor, dtype: torch.dtype
) -> tuple[Tensor, str | None]:
    """Judge the states as the user gets them, wherever their rounding could use up a margin."""
    margins, fault, motion = margins.clone(), None, outcome.motion
    for index, certificate in enumerate(outcome.certificates):
        gauge = certificate.gauge
        shift = 2 * torch.finfo(dtype).eps * certificate.magnitude * (gauge.lipschitz or torch.inf)
        if (margins[:, index] > shift).all():
            continue
        least = slacks_at(motion, gauge, times, dtype).amin(0)
        if (is_broken := least < -certificate.rounding).any():
            margins[:, index] = least.where(is_broken, margins[:, index])
            fault = (
                f"it respects {gauge.name}, but its states break it by {-least.min():.3g} once "
                f"they are rounded to {dtype}. Pass float64 points"
            )
    return margins, fault
