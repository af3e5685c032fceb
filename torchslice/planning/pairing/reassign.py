"""The pairing stage, which chooses the one cost that suits the problem."""

from __future__ import annotations

from dataclasses import replace

from torchslice._core.numerics import has_values
from torchslice.planning.pairing.energies import pair_by_energies
from torchslice.planning.pairing.keyframes import pair_across_keyframes
from torchslice.planning.pairing.routes import blocked_legs, pair_by_routes
from torchslice.planning.plan import Plan, Stage
from torchslice.transport.assignment.matching import has_even_weights


class Reassign(Stage):
    """Lowers the energy by trading goals between particles of equal weight.

    The stages before it pair by one squared distance. That is not the whole cost in three cases:

    - where obstacles are in the way, it pairs by the length of the routes round them;
    - otherwise, for a nonlinear plant, it pairs by the energies of real inputs;
    - at the last of several keyframes, it pairs each keyframe given all the others.

    A plan whose input a stage has set is left as it is, and so are the goals of `Paired`.
    """

    def __call__(self, plan: Plan) -> Plan:
        if plan.chosen_motion is not None:
            return plan
        task, solver = plan.task, plan.task.plant.trajectory_solver()
        may_trade = has_values(task.starts) and has_even_weights(task.source)
        plan = pair_by_routes(plan)
        if solver.finds_local_optima:
            is_open = may_trade and not (plan.is_routed or task.landing.is_paired)
            energies = is_open and solver.pair_energies(plan.motion)
            # The cheapest trips in free space may cross a wall that the first ones did not.
            plan = pair_by_routes(pair_by_energies(plan, energies)) if energies else plan
            return replace(plan, chosen_motion=plan.motion)  # the next keyframe's warm start
        is_last = len(plan.frames) == len(task.conditions) > 1 and task.source.size > 1
        landed = all(each.assignment is not None for each in plan.frames)
        if is_last and landed and may_trade and task.plant.has_exact_metric:
            traded = pair_across_keyframes(plan)
            return traded if blocked_legs(traded) <= blocked_legs(plan) else plan
        return plan
