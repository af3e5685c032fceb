"""A controller prepared for one source, target and system, in normalized coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchslice._core.pickling import Stored
from torchslice.control.linear.dynamics import LinearDynamics
from torchslice.control.linear.steps import Steps
from torchslice.controller import SlicedControllerLayer
from torchslice.laws.cloud import Cloud
from torchslice.laws.moments import is_far, moments
from torchslice.laws.reading import Law
from torchslice.rollouts.loop import Step
from torchslice.slicing.adaptive.memory import Memory
from torchslice.slicing.adaptive.samples import searched_cloud
from torchslice.slicing.adaptive.search import check_sizes
from torchslice.slicing.slicer import Draw

# The most entries of directions to keep on a device ahead of their steps.
_MOST_AHEAD = 1 << 24


class SlicedFeedback(Stored):
    # Where z is measured from, if float32 would spend its digits on where the target lies.
    _origin: Tensor | None = None
    _ahead: Sequence[Draw] = ()
    _undrawn = 0
    memory: Memory | None = None  # of adaptive directions

    def __init__(
        self,
        controller: SlicedControllerLayer,
        system: LinearDynamics,
        steps: Steps,
        source: Cloud,
        target: Law,
    ) -> None:
        self.controller, self.system, self.steps, self.source = controller, system, steps, source
        self.target = target.mapped(partial(system.normalized_state, system.horizon))
        shards, points = controller.discrepancy.shards, source.points
        if points.dtype != torch.float64 and is_far(target, shards):
            self._origin = moments(self.target, shards)[0].detach()
            self.target = self.target.standardized(self._origin, torch.ones_like(self._origin))
        if (adaptive := controller.discrepancy.slicer.adaptive) is not None:
            check_sizes(source, target)
            self.memory = Memory(adaptive.count, len(steps.durations))
        self._fixed: Draw | None = None
        if controller.discrepancy.slicer.fixed is not None:
            self._fixed = self.draw()
        elif not points.is_cpu:
            self._undrawn = len(steps.durations)
            self._draw_ahead()
        self._prepare()

    def _prepare(self) -> None:
        self.problem = self.controller.discrepancy.problem(self.source, self.target)
        if self._fixed is not None:
            self.problem.presort(self._fixed.directions)
        if self.memory is not None:
            # A mixture is sampled now, so that no step has an upload.
            self._searched = searched_cloud(self.target, self.source.size)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "problem": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._prepare()

    def start(self) -> Tensor:
        """The source's points, in the dtype in which a rollout should carry them."""
        points = self.source.points
        return self.steps.carry(points if self._origin is None else points.double())

    def draw(self) -> Draw:
        """The next step's directions."""
        if self._fixed is not None:
            return self._fixed
        if not self._ahead:
            self._draw_ahead()
        draw, *self._ahead = self._ahead
        return draw

    def _draw_ahead(self) -> None:
        """On a GPU, send the directions of all steps at once, so that no step has an upload."""
        discrepancy, points = self.controller.discrepancy, self.source.points
        draw = partial(discrepancy.slicer.draw_ahead, points, discrepancy.shards, step=True)
        draws = draw(1)
        if (more := min(self._undrawn, _MOST_AHEAD // draws[0].directions.numel()) - 1) > 0:
            draws += draw(more)
        self._ahead, self._undrawn = draws, self._undrawn - len(draws)

    def adapted(self, k: int, z: Tensor, draw: Draw) -> Draw:
        """The adaptive directions that `draw` becomes in step k, at the normalized states z."""
        assert self.memory is not None
        source = self.source.with_points(self._from_origin(z))
        return self.memory.draw(source, self._searched, draw.directions, k)

    def _from_origin(self, z: Tensor) -> Tensor:
        z = z if self._origin is None else z - self._origin.unsqueeze(-2)
        return z.to(self.source.points.dtype)

    def velocity(self, time: Tensor, z: Tensor, draw: Draw, step: float | Tensor) -> Tensor:
        """The normalized velocity, limited for holding it over `step`."""
        out = self.controller.discrepancy.measure(self.problem, self._from_origin(z), draw)
        return self.controller.velocity(time, out, self.system.horizon, draw.full_step / step)

    def advance(self, steps: Steps, k: int, draw: Draw, x: Tensor) -> tuple[Tensor, Tensor]:
        """The velocity to hold over step k from the states at its start, and those at its end."""
        command = self.velocity(steps.times[k], steps.normalize(k, x), draw, steps.durations[k])
        return command, steps.advance(k, x, command)


def take_step(feedback: SlicedFeedback, steps: Steps, k: int, draw: Draw, x: Tensor) -> Step:
    """One whole step of a rollout, which is what `compile` compiles."""
    command, x = feedback.advance(steps, k, draw, x)
    return Step(command, steps.effort(feedback.source, command, feedback.problem.shards), x)
