"""The adaptive directions of a sliced plan: when to search for them, and how to step along them.

Unlike a feedback, a plan may wait for the device between its rounds. So it reads the dimension of
the subspace that was found, and takes its steps in those few coordinates alone.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchslice._core.numerics import full_precision, has_values, holds
from torchslice.laws.moments import inverse_size
from torchslice.planning.plan import Task
from torchslice.slicing.adaptive.lines import projected
from torchslice.slicing.adaptive.samples import searched_cloud
from torchslice.slicing.adaptive.search import check_sizes, find_subspace
from torchslice.slicing.adaptive.subspace import Subspace
from torchslice.slicing.adaptive.verdict import HIGH_DIMENSION
from torchslice.slicing.slicer import STARTS, Draw
from torchslice.transport.problem import SlicedProblem

# With fewer points, a search would miss differences that random frames remove.
_ENOUGH_POINTS = 256

# Takes steps from some points, and gives where they end and their mean squared distance.
Steps = Callable[[SlicedProblem, Tensor, list[Draw]], tuple[Tensor, Tensor]]


def is_adaptive(task: Task) -> bool:
    """Whether the user chose adaptive directions, or chose none and the problem calls for them."""
    slicer, shards = task.discrepancy.slicer, task.discrepancy.shards
    if any(each is not None for each in (slicer.count, slicer.sampler, slicer.fixed)):
        return slicer.adaptive is not None
    points = task.source.points
    if shards.group is not None or points.shape[-1] < HIGH_DIMENSION or not has_values(points):
        return False
    inverses = (torch.as_tensor(inverse_size(law, shards)) for law in (task.source, task.target))
    return all(holds(each * (_ENOUGH_POINTS - 0.5) <= 1) for each in inverses)


class Pursuit:
    """The subspace that one stage has found. With `reduce`, its steps stay within that subspace."""

    subspace: Subspace

    def __init__(self, task: Task, problem: SlicedProblem, start: Tensor, *, reduce: bool) -> None:
        check_sizes(problem.source, problem.target)
        self._task, self._problem, self._reduce = task, problem, reduce
        self._target = searched_cloud(problem.target, problem.source.size)
        self._search(start, None, ica=True)

    def grows(self, points: Tensor, *, ica: bool) -> bool:
        """Look for further directions at these points, and say whether there are any."""
        known = self.subspace
        self._search(points, known, ica=ica)
        return not holds(self.subspace.rank == known.rank)

    def _search(self, points: Tensor, known: Subspace | None, *, ica: bool) -> None:
        problem, dimension = self._problem, points.shape[-1]
        (starts,) = self._task.discrepancy.slicer.random_rows(points, problem.shards, 1, STARTS)
        source = problem.source.with_points(points)
        self.subspace = find_subspace(source, self._target, starts, known, ica=ica)
        ranks = self.subspace.rank
        self.rank = int(ranks.max()) if has_values(ranks) else dimension
        self.is_whole = holds(ranks == dimension)
        self._basis, self._reduced = None, problem
        if self._reduce and 0 < self.rank < dimension:
            vectors = torch.linalg.eigh(self.subspace.projector).eigenvectors
            self._basis = basis = vectors[..., -self.rank :].mT.to(points.dtype)
            with full_precision(points.device):
                self._reduced = self._task.discrepancy.problem(
                    source.with_points(points @ basis.mT), projected(problem.target, basis)
                )

    def run(self, steps: Steps, points: Tensor, length: int, count: int) -> tuple[Tensor, Tensor]:
        """Take `length` of the `steps`, each along `count` directions."""
        task, basis = self._task, self._basis
        rows = task.discrepancy.slicer.random_rows(points, self._problem.shards, length, count)
        with full_precision(points.device):
            draws = [self.subspace.frames(each) for each in rows]
            if basis is None:
                return task.call(steps, self._reduced, points, draws)
            draws = [each._replace(directions=each.directions @ basis.mT) for each in draws]
            start = points @ basis.mT
            end, cost = task.call(steps, self._reduced, start, draws)
            return points + (end - start) @ basis, cost
