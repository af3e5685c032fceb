"""A `LinearSystem` at fixed values of its matrices, acting on particles on their own device."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice._core.devices import send
from torchslice.control.boundary import whole_state
from torchslice.control.linalg import apply
from torchslice.control.linear.dynamics import LinearDynamics
from torchslice.control.linear.frozen import FrozenSystem
from torchslice.control.linear.least_energy import boundary_data
from torchslice.control.linear.propagators.protocol import forcing_of, propagator_of
from torchslice.control.linear.realization import realize, right_inverse
from torchslice.control.linear.regulator import TerminalRegulator
from torchslice.control.linear.riccati import RiccatiRecursion
from torchslice.control.linear.steps import LinearSteps, Steps
from torchslice.control.motion import Motion


class LinearSnapshot(LinearDynamics):
    def __init__(self, frozen: FrozenSystem) -> None:
        self.frozen, self.horizon = frozen, frozen.horizon
        self.state_dimension, self.input_dimension = frozen.state_dimension, frozen.input_dimension
        self.corners = frozen.propagator.edges.tolist()
        self._regulator: TerminalRegulator | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_regulator": None}

    def matrices(self, dimension: int) -> FrozenSystem:
        return self.frozen

    def stretched(self, factor: float) -> LinearSnapshot | None:
        frozen, edges, now = self.frozen, np.array([0, self.horizon * factor]), np.zeros(1)
        if len(self.corners) > 2:
            return None
        A, B = frozen.propagator.drifts(now), frozen.propagator.inputs(now)
        forcing = frozen.forcing and forcing_of(edges, A, frozen.forcing.drifts(now)[:, :-1, -1:])
        return LinearSnapshot(FrozenSystem(propagator_of(edges, A, B), forcing))

    def velocity(self, t: float, x: Tensor, u: Tensor) -> Tensor:
        propagator, forcing, time = self.frozen.propagator, self.frozen.forcing, np.array([t])
        velocity = apply(propagator.drifts(time)[0], x) + apply(propagator.inputs(time)[0], u)
        if forcing is None:
            return velocity
        return velocity + send(forcing.drifts(time)[0, :-1, -1], x.device)

    def connect(self, starts: Tensor, goals: Tensor) -> Motion:
        return self.through(starts, whole_state(self.horizon, self.state_dimension), goals)

    def normalize(self, offsets: Tensor) -> Tensor:
        return apply(self.frozen.target_normalizer, offsets)

    def displace(self, t: float, displacements: Tensor) -> Tensor:
        return apply(self.frozen.input_map(t).mT, displacements)

    def propagate(self, x: Tensor, start: float, end: float) -> Tensor:
        transition = self.frozen.transition(end, start)
        if self.frozen.forcing is None:
            return apply(transition, x)
        offset = send(self._offset(min(start, end), max(start, end)), x.device)
        return apply(transition, x) + offset if start <= end else apply(transition, x - offset)

    def normalized_state(self, t: float, x: Tensor) -> Tensor:
        z = apply(self.frozen.normalizer(t), x)
        if self.frozen.forcing is None:
            return z
        return z + send(self.normalize(self._offset(t, self.horizon)), x.device)

    def _offset(self, start: float, end: float) -> Tensor:
        return self.frozen.offsets(np.array([start]), np.array([end]))[0, :, 0]

    def normalized_velocity(self, t: float, u: Tensor) -> Tensor:
        return apply(self.frozen.input_map(t), u)

    def input_for(self, t: float, velocity: Tensor) -> Tensor:
        return apply(right_inverse(self.frozen, np.array([t]))[0], velocity)

    def track(self, t: float, end: float, x: Tensor, goal: Tensor, step: float | None) -> Tensor:
        conditions, regulator = whole_state(end, self.state_dimension), self._regulator
        if (
            regulator is None
            or regulator.riccati.conditions != conditions
            or t < regulator.riccati.edges[0]
        ):
            start = float(self.frozen.snap(np.array(t)))
            regulator = self._regulator = TerminalRegulator(
                RiccatiRecursion(self.frozen, conditions, start)
            )
        of_state, of_goal = regulator.gains(t, step, x.device)
        return apply(of_goal, boundary_data(goal)) - apply(of_state, x)

    def steps(self, times: Tensor, realization: str, device: torch.device) -> Steps:
        return LinearSteps(realize(self.frozen, times, realization), realization, device)

    def actuation_bounds(self) -> tuple[Tensor, Tensor]:
        return self.frozen.actuation_bounds()

    def require_no_drift(self, purpose: str, remedy: str) -> None:
        if self.frozen.forcing is not None:
            raise ValueError(f"{purpose} takes no system with a drift. {remedy}")

    def require_full_actuation(self, purpose: str, remedy: str) -> None:
        self.frozen.require_full_actuation(purpose, remedy)
