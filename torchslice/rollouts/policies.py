"""Feedback laws u = policy(t, x), for users who step their own simulator or robots."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchslice.checks import check_finite, check_positive
from torchslice.cloud import as_points
from torchslice.controller import as_time
from torchslice.numerics import TIME_ROUNDING
from torchslice.rollouts.grid import step_at
from torchslice.rollouts.loop import StepLaw
from torchslice.rollouts.plants import LinearPlant, Plant
from torchslice.slicer import Draw
from torchslice.systems.realization import mean_tracking_gain, right_inverse


class Policy:
    """The input `(..., N, m)` for the swarm `x`, whose rows keep the source's order.

    If you hold each input for a time `step`, say so: the policy then returns the right input to
    hold, which matters most near the horizon. From the end of the time grid on, the input is 0.
    """

    def __init__(self, plant: Plant, source: Tensor) -> None:
        self.plant, self.shape = plant, source.shape
        self.times: list[float] = plant.times.tolist()

    def __call__(self, t: float | Tensor, x: Any, *, step: float | None = None) -> Tensor:
        if step is not None:
            check_positive(step, "step")
        points = as_points(x, "x")
        if points.shape != self.shape:
            raise ValueError(
                f"x must be the whole swarm, {tuple(self.shape)}, got {tuple(points.shape)}."
            )
        if points.is_cpu:
            check_finite(points, "x")
        if float(t) >= self.times[-1]:
            plant = self.plant
            inputs = (
                plant.system.input_dimension if isinstance(plant, LinearPlant) else self.shape[-1]
            )
            return points.new_zeros(*self.shape[:-1], inputs)
        k, time = step_at(self.times, t)
        # A clock that adds up its steps reaches a grid time only to within rounding.
        slack = min(4 * TIME_ROUNDING * time, 1e-3 * self.plant.durations[k])
        if k + 2 < len(self.times) and self.times[k + 1] - time <= slack:
            k, time = k + 1, self.times[k + 1]
        return self._input(k, time, points, step).to(points.dtype)

    def _input(self, k: int, time: float, x: Tensor, step: float | None) -> Tensor:
        raise NotImplementedError


def _track(
    plant: Plant, time: float, end: float, x: Tensor, goal: Tensor, step: float | None
) -> Tensor:
    """The cheapest input that would bring `x` to `goal` at `end`: now, or its mean over `step`."""
    if not isinstance(plant, LinearPlant):
        return (goal - x) / max(end - time, step or 0)
    transition, gain = plant.system.tracking(time, end)
    if step is not None:
        gain = mean_tracking_gain(plant.system, time, end, step)
    return (goal - x.double() @ transition.mT.to(x.device)) @ gain.mT.to(x.device)


class GoalPolicy(Policy):
    """Tracks each particle's planned goal, with the Gramian of the time that remains."""

    def __init__(self, plant: Plant, source: Tensor, goal: Tensor) -> None:
        super().__init__(plant, source)
        self.goal = goal

    def _input(self, k: int, time: float, x: Tensor, step: float | None) -> Tensor:
        return _track(self.plant, time, self.plant.horizon, x, self.goal, step)


class VelocityPolicy(Policy):
    """The sliced feedback at the present state. Directions hold still within a step of the grid."""

    def __init__(
        self,
        plant: Plant,
        source: Tensor,
        draw: Callable[[], Draw],
        velocity: Callable[[int, Tensor, Tensor, Draw, float | None], Tensor],
    ) -> None:
        super().__init__(plant, source)
        self._draw, self._velocity = draw, velocity
        self._draws: dict[int, Draw] = {}

    def _input(self, k: int, time: float, x: Tensor, step: float | None) -> Tensor:
        if k not in self._draws:
            self._draws[k] = self._draw()
        if not isinstance(self.plant, LinearPlant):
            return self._velocity(k, as_time(time), x, self._draws[k], step)
        system = self.plant.system
        z = x.double() @ system.normalizer(time).mT.to(x.device)
        inverse = right_inverse(system, as_time(time)[None].numpy())[0].to(x.device)
        return self._velocity(k, as_time(time), z, self._draws[k], step).double() @ inverse.mT


class WaypointPolicy(Policy):
    """Algorithm 1: samples the swarm on entering a step, then tracks where that step should end."""

    def __init__(self, plant: Plant, source: Tensor, step_law: Callable[[int], StepLaw]) -> None:
        super().__init__(plant, source)
        self._step_law = step_law
        self._laws: dict[int, StepLaw] = {}
        self._current, self._waypoint = -1, source

    def _input(self, k: int, time: float, x: Tensor, step: float | None) -> Tensor:
        assert isinstance(self.plant, LinearPlant)
        start, end = self.times[k : k + 2]
        if k != self._current or time == start:
            if k not in self._laws:
                self._laws[k] = self._step_law(k)
            # Where the drift would have had the swarm at the start of the step.
            sampled = x.double() @ self.plant.system.transition(start, time).mT.to(x.device)
            self._current, self._waypoint = (
                k,
                self.plant.advance(k, sampled, self._laws[k](sampled)),
            )
        return _track(self.plant, time, end, x, self._waypoint, step)
