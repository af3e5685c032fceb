"""The stage that gives each particle a point of the target, by discrete optimal transport.

In the normalized coordinates a trip's energy is its squared length, so the cheapest plan is the
assignment σ that minimizes Σ |zᵢ − y_σ(i)|². `transport.assignment` solves it.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice._core.spelling import option
from torchslice.laws.cloud import Cloud
from torchslice.laws.reading import Law
from torchslice.planning.plan import LandChoice, Plan, Stage, Task
from torchslice.slicing.discrepancy import SlicedDiscrepancy
from torchslice.slicing.verdict import warn_user
from torchslice.transport.assignment.matching import has_even_weights
from torchslice.transport.assignment.representatives import (
    assign,
    parts,
    representative_rows,
    take_rows,
)


class Land(Stage):
    """Puts every goal on a row of the target, paired where squared distance is energy.

    Gradients hold the assignment fixed. If `land="auto"` has left the plan to the sliced stages and
    they leave it smeared, only the goals that are off the target are moved onto it.
    """

    def __call__(self, plan: Plan) -> Plan:
        task = plan.task
        if task.landing.is_paired:
            return plan
        if task.lands:
            assignment, goals = _places(task, task.drifted)
            return plan.with_goals(goals, assignment=assignment)
        if (
            not task.landing.may_land
            or task.arrival.shape_fault(plan.goals, task.tolerance) is None
        ):
            return plan
        arrival = task.arrival
        _, places = _places(task, plan.goals)
        is_off = arrival.formation.gaps(arrival.centred(plan.goals)) > 1
        goals = torch.where(is_off.unsqueeze(-1), places, plan.goals)
        # Goals may also lie on the target, yet leave a part of it bare.
        if (
            arrival.shape_fault(goals, task.tolerance)
            or arrival.judge(goals, task.tolerance).fault()
        ):
            goals = places
        return plan.with_goals(goals)


def _places(task: Task, points: Tensor) -> tuple[Tensor, Tensor]:
    """The row of the target for each of `points`, and those rows."""
    assert isinstance(task.target, Cloud)
    target, centre = task.target.to(torch.float64), task.arrival.centre
    # Rows are chosen in the target's own units, which a lopsided metric would distort.
    rows = representative_rows(target.standardized(centre, task.arrival.scale), parts(task.source))
    starts, ends = (
        cloud.with_points(task.system.normalize(each - centre.unsqueeze(-2)))
        for cloud, each in [(task.source, points), (target, target.points)]
    )
    assignment = assign(starts, ends, rows)
    return assignment, take_rows(target.points, assignment)


def check_land(land: object) -> bool | str:
    if not (isinstance(land, bool) or (isinstance(land, str) and land == "auto")):
        raise ValueError(f"land must be 'auto', True or False, got {land!r}.")
    return land


def choose_landing(
    land: bool | str,
    source: Cloud,
    target: Law,
    discrepancy: SlicedDiscrepancy,
    stages: list[Stage],
) -> LandChoice:
    """What `land` means for this request. True is refused where it cannot be honoured."""
    obstacle, slicer = _obstacle(target, discrepancy, stages), discrepancy.slicer
    if check_land(land) is True and obstacle is not None:
        cause, remedy = obstacle
        raise ValueError(f"{option('land', True)} cannot be honoured: {cause}. To land, {remedy}.")
    may_land = obstacle is None and land is not False
    lands = may_land and (land is True or is_one_to_one(source, target))
    if lands and any(each is not None for each in (slicer.count, slicer.sampler, slicer.fixed)):
        warn_user(
            "The plan lands, so it does not use the directions that were given. "
            f"Leave them out, or pass {option('land', False)} for the sliced plan."
        )
    first = "" if obstacle is None else f"{obstacle[1]} and "
    return LandChoice(lands, may_land, f"{first}pass {option('land', True)}")


def is_one_to_one(source: Cloud, target: Law) -> bool:
    """Whether the laws have equal counts, and no point outweighs another."""
    return (
        isinstance(target, Cloud)
        and source.size == target.size
        and has_even_weights(source)
        and has_even_weights(target)
    )


def _obstacle(
    target: Law, discrepancy: SlicedDiscrepancy, stages: list[Stage]
) -> tuple[str, str] | None:
    """What stands in the way of landing, and its remedy."""
    if not isinstance(target, Cloud):
        return "the target is a distribution, with no points", "draw target.sample((count,))"
    if discrepancy.shards.group is not None:
        return "the clouds are sharded over a process group", "gather the clouds on one rank"
    if discrepancy.bins is not None:
        return "bins serve the sliced iteration, which landing replaces", "remove bins"
    if getattr(discrepancy.slicer.fixed, "requires_grad", False):
        return "no gradient would reach the learnable directions", "remove the directions"
    if not any(isinstance(stage, Land) for stage in stages):
        return "stages has no planning.Land()", "add planning.Land() to stages"
    return None
