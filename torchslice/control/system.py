"""What the library asks of dynamics."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchslice._core.checks import check_count
from torchslice._core.times import time_grid
from torchslice.control.boundary import BoundaryConditions
from torchslice.control.integration import integrate
from torchslice.control.motion import Feedback, Motion, returned
from torchslice.control.solver import TrajectorySolver

if TYPE_CHECKING:
    from torchslice.control.linear.dynamics import LinearDynamics


class System(ABC):
    """Dynamics ẋ = f(t, x, u) on [0, horizon].

    A subclass sets `state_dimension` and `input_dimension`, and defines `velocity` and `connect`.
    It may also define `coast`, `normalize` and `correction`. The other methods are the library's
    own, and have defaults. States are float64 `(..., N, n)` and inputs `(..., N, m)`.

    Attributes:
        horizon: The time of arrival.
        has_exact_metric: Whether the dynamics are linear, and |normalize(goal − coast(start))|² is
            the energy of `connect`. The baselines and distillation need that.
        sample_times: For a plant that moves in steps, the only times at which it has states.
    """

    state_dimension: int
    input_dimension: int
    horizon: float = 1.0
    has_exact_metric: bool = False
    sample_times: Tensor | None = None
    plan_start = 0.0  # the time at which its motions begin; see `TrajectorySolver.starting_at`
    whole: System | None = None  # what it is a time window of; see `TrajectorySolver.during`
    is_shot = False  # whether `connect` finds only a local optimum
    is_own_normal_form = False  # a released flag, which the library no longer reads

    # What a subclass defines.

    @abstractmethod
    def velocity(self, t: float, x: Tensor, u: Tensor) -> Tensor:
        """ẋ = f(t, x, u)."""

    @abstractmethod
    def connect(self, starts: Tensor, goals: Tensor) -> Motion:
        """A motion, as cheap as can be found, that brings each start to its goal at the horizon."""

    def coast(self, starts: Tensor) -> Tensor:
        """Where the states end with no input."""
        rest = starts.new_zeros(*starts.shape[:-1], self.input_dimension)
        return Motion(self, starts, lambda t: rest).state(self.horizon)

    def normalize(self, offsets: Tensor) -> Tensor:
        """A linear map of final states, after which squared distance stands for energy."""
        return offsets

    def correction(self, t: float, errors: Tensor, step: float | None) -> Tensor:
        """The extra input, to hold for `step`, that removes errors of the state by the horizon."""
        raise ValueError(
            f"{type(self).__name__} has no feedback, so it has no policy. Define its "
            "correction(t, errors, step), or apply path.control(t) in open loop."
        )

    # Its trajectory solver. A plan from time 0 calls it through the four methods after the first,
    # so that a subclass may override one of them and leave the rest.

    def trajectory_solver(self) -> TrajectorySolver:
        return TrajectorySolver(self)

    def through(self, starts: Tensor, pins: BoundaryConditions, values: Tensor) -> Motion:
        """Like `connect`, for boundary conditions that leave states free or come at several times.

        Each of `pins` has a `time` and the indices of the `states` that it fixes. `values` holds
        their values side by side, `(..., N, p)`. Return `Motion(self, starts, control, pins=pins)`.
        """
        return self.trajectory_solver().solve(starts, pins, values)

    def leg(
        self,
        starts: Tensor,
        pins: BoundaryConditions,
        earlier: Tensor,
        so_far: Motion | None = None,
    ) -> System:
        """The system that the planner steers to choose the values of the last of `pins`.

        Its goals have only that condition's states. Its `coast` gives the cheapest goals, its
        `normalize` prices others, and its `connect` returns a motion of the whole plant. `earlier`
        holds the other conditions' values, and `so_far` is a motion through those, if one is known.
        """
        return self.trajectory_solver().leg(starts, pins, earlier, so_far)

    def displacements(self, starts: Tensor, pins: BoundaryConditions, values: Tensor) -> Tensor:
        return self.trajectory_solver().displacements(starts, pins, values)

    def tracker(self, motion: Motion) -> Feedback:
        return self.trajectory_solver().feedback(motion)

    # Other views of the same plant.

    def snapshot(self) -> System:
        """The system as it is now, prepared for the many queries of one rollout."""
        return self

    def stretched(self, factor: float) -> System | None:
        """The same plant over `factor` times the horizon, or None if that is not known."""
        return None

    def linear(self, purpose: str) -> LinearDynamics:
        """A snapshot with what the paper's feedback needs."""
        raise ValueError(
            f"{purpose} needs linear dynamics, got {type(self).__name__}. "
            "Pass a LinearSystem, or use ts.steer."
        )

    # What follows from the methods above.

    def denormalize(self, offsets: Tensor) -> Tensor:
        """The inverse of `normalize`."""
        identity = torch.eye(offsets.shape[-1], dtype=offsets.dtype, device=offsets.device)
        return offsets @ torch.linalg.inv_ex(self.normalize(identity)).inverse

    def displace(self, t: float, displacements: Tensor) -> Tensor:
        """With an exact metric: the cheapest input at `t` for these normalized displacements."""
        origins = torch.zeros_like(displacements)
        goals = self.coast(origins) + self.denormalize(displacements)
        return self.connect(origins, goals).control(t)

    def advance(self, motion: Motion, x: Tensor, start: float, end: float) -> tuple[Tensor, Tensor]:
        """The states at `end` under the motion's input, and each particle's ∫|u|² dt till then."""

        def slope(t: float, state: Tensor) -> Tensor:
            u, name = motion.control(t), f"{type(self).__name__}.velocity"
            velocity = returned(self.velocity(t, state[..., :-1], u), x.shape, name)
            return torch.cat([velocity, u.square().sum(-1, keepdim=True)], -1)

        state = torch.nn.functional.pad(x, (0, 1))
        state = integrate(slope, state, start, end, motion.breakpoints, self.horizon)
        return state[..., :-1], state[..., -1]

    def state_error(self, x: Tensor, reference: Tensor) -> Tensor:
        """x − reference, as a feedback should see it."""
        return x - reference

    def grid(self, times: Any, *, waypoints: bool = False) -> Tensor:
        """The times of a step count or a grid. `waypoints` are to be steered to, one by one."""
        return time_grid(times, self.horizon)

    def input_count(self, states: Tensor) -> int:
        """m, for a system that may take states of any dimension."""
        return self.input_dimension

    def require_dimension(self, dimension: int) -> None:
        for name in "state_dimension", "input_dimension":
            check_count(getattr(self, name, None), f"{type(self).__name__}.{name}")
        check_states(self.state_dimension, dimension)

    def require_continuous(self, purpose: str) -> None:
        if self.sample_times is not None:
            raise ValueError(
                f"{purpose} needs continuous time, but got a DiscreteSystem. Pass the "
                "LinearSystem that it was sampled from, or use ts.steer."
            )

    def require_exact_metric(self, purpose: str) -> None:
        if not self.has_exact_metric:
            raise ValueError(
                f"{purpose} needs a system whose least energy is a squared distance, but "
                f"{type(self).__name__}.has_exact_metric is False. Pass a LinearSystem."
            )


def check_states(states: int, dimension: int) -> None:
    if dimension != states:
        raise ValueError(
            f"The system has {states} states, but the laws have dimension {dimension}. "
            "Give a coordinate for every state, velocities included."
        )
