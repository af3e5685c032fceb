"""What the library asks of linear dynamics, beyond what it asks of any `System`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchslice._core.pickling import Stored
from torchslice.control.linear.frozen import FrozenSystem
from torchslice.control.linear.solver import LinearSolver
from torchslice.control.linear.steps import Steps
from torchslice.control.system import System


class LinearDynamics(Stored, System):
    """A linear system as the paper's feedback sees it, through the normalized state z."""

    has_exact_metric = True
    is_integrator = False  # whether ẋ = u, so that z is x
    corners: Sequence[float] = ()  # times at which A or B may jump

    def linear(self, purpose: str) -> LinearDynamics:
        return self

    def coast(self, starts: Tensor) -> Tensor:
        return self.propagate(starts, self.plan_start, self.horizon)

    def correction(self, t: float, errors: Tensor, step: float | None) -> Tensor:
        rest = torch.zeros_like(errors)
        # The second term takes out what the feedback spends against the drift.
        return self.track(t, self.horizon, errors, rest, step) - self.track(
            t, self.horizon, rest, rest, step
        )

    def trajectory_solver(self) -> LinearSolver:
        return LinearSolver(self)

    @abstractmethod
    def matrices(self, dimension: int) -> FrozenSystem:
        """The `FrozenSystem` of these dynamics, on states of this dimension."""

    @abstractmethod
    def normalized_velocity(self, t: float, u: Tensor) -> Tensor:
        """ż."""

    @abstractmethod
    def propagate(self, x: Tensor, start: float, end: float) -> Tensor:
        """Where states at time `start` are at time `end`, with no input."""

    @abstractmethod
    def normalized_state(self, t: float, x: Tensor) -> Tensor:
        """z."""

    @abstractmethod
    def input_for(self, t: float, velocity: Tensor) -> Tensor:
        """The least input that gives z this velocity, under full actuation."""

    @abstractmethod
    def track(self, t: float, end: float, x: Tensor, goal: Tensor, step: float | None) -> Tensor:
        """The cheapest input that brings `x` to `goal` at `end`: now, or to hold for `step`."""

    @abstractmethod
    def steps(self, times: Tensor, realization: str, device: torch.device) -> Steps:
        """The steps of a grid, each of which realizes one velocity of z."""

    def actuation_bounds(self) -> tuple[Tensor | float, Tensor | float]:
        """The least and the greatest |ż|²/|u|² of a useful input."""
        return 1.0, 1.0

    def energy_bounds(self, transformed: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the most energy that may lie behind ∫|ż|² dt."""
        least, most = self.actuation_bounds()
        if least == 0:
            return transformed / most, torch.where(transformed > 0, torch.inf, transformed)
        return transformed / most, transformed / least

    def require_no_drift(self, purpose: str, remedy: str) -> None:
        """Refuse a system under which z is not linear in x."""

    def require_full_actuation(self, purpose: str, remedy: str) -> None:
        """Refuse a system that cannot move z in every direction at every time."""
