"""Learn a sliced controller's gain or directions by backpropagation through its rollout.

The loss is ∫E|u|² dt + w · SW₂²(x(T), target), an optimal control problem with a terminal penalty.
Ranks have no gradient, so `reranking` supplies the part of it that a change of rank would give.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchslice import gains
from torchslice._core.checks import check_choice, check_count, check_positive
from torchslice._core.seeds import derive_seed, torch_generator
from torchslice.controller import SlicedControllerLayer
from torchslice.directions import frames
from torchslice.laws.cloud import Cloud
from torchslice.rollouts.feedback import IntegratorRollout, LTVRollout
from torchslice.rollouts.trajectory import Trajectory
from torchslice.slicing.discrepancy import SlicedDiscrepancy
from torchslice.systems import LinearSystem, System
from torchslice.training.base import Metrics, SlicedTrainer, check_states, checked_system
from torchslice.training.batches import Batch
from torchslice.training.reranking import RerankingDiscrepancy


class ScheduledGain(gains.RemainingTime):
    """rank/(T − t) · exp(a(t)), where a(t) is piecewise linear, with learnt knots that start at 0.

    `rank` is the dimension that a step's directions span. A larger start would meet the rollout's
    limit on the step, where a gain has no gradient.
    """

    def __init__(self, rank: int, knots: int = 8) -> None:
        super().__init__()
        self.rank = rank
        self.log_factors = nn.Parameter(torch.zeros(knots))

    def forward(self, t: Tensor, context: gains.GainContext) -> Tensor:
        knots = torch.arange(len(self.log_factors), device=self.log_factors.device)
        hats = (1 - (t / context.horizon * knots[-1] - knots).abs()).clamp(min=0)
        factor = (hats.double() @ self.log_factors.double()).exp()
        return self.rank * factor * super().forward(t, context)


class ControllerTuning(SlicedTrainer):
    """Minimize ∫E|u|² dt + terminal_weight · SW₂²(x(T), target) over a controller's parameters.

    The terminal distance is in physical coordinates, on directions that the controller never sees.

    Args:
        dimension: n, the size of the state.
        system: The dynamics; by default ẋ = u over [0, 1].
        gain: Any gain, whose parameters are learnt. By default a schedule that starts as
            min(n, directions)/(T − t).
        directions: How many directions the controller slices along in a step.
        learn_directions: Learn one fixed set of directions, in place of drawing them in each step.
        times: Steps of the rollout.
        realization: How a system follows the controller, as in LTVRollout.
        terminal_weight: The price of the squared distance left, in units of energy.
        learning_rate: Adam's initial rate.
        seed: Fixes the directions.
    """

    kind = "ControllerTuning"

    def __init__(
        self,
        dimension: int,
        system: LinearSystem | System | None = None,
        *,
        gain: nn.Module | None = None,
        directions: int | None = None,
        learn_directions: bool = False,
        times: int = 12,
        realization: str = "finite_step",
        terminal_weight: float = 100.0,
        learning_rate: float = 5e-2,
        seed: int = 0,
    ) -> None:
        super().__init__(learning_rate, seed, system=system, gain=gain)
        self.dimension = check_count(dimension, "dimension")
        self.system = checked_system(system, dimension)
        self.times = check_count(times, "times")
        check_choice(realization, "realization", ("finite_step", "instantaneous"))
        self.realization = realization
        self.terminal_weight = check_positive(terminal_weight, "terminal_weight")
        count = None if directions is None else check_count(directions, "directions")
        self.gain = ScheduledGain(min(count or dimension, dimension)) if gain is None else gain
        if learn_directions and count is None:
            raise ValueError("learn_directions needs directions, the number of them to learn.")
        self.directions: nn.Parameter | int | None = count
        if learn_directions and count is not None:
            start = frames(count, dimension, torch_generator(seed))
            self.directions = nn.Parameter(start.to(torch.get_default_dtype()))
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError(
                "there is nothing to learn: give a gain with parameters, or none, "
                "or set learn_directions."
            )

    def rollout(self, times: int | Tensor | None = None, *, seed: int | None = None) -> nn.Module:
        """The tuned controller in an ordinary rollout, which shares this module's parameters."""
        discrepancy = SlicedDiscrepancy(self.directions, seed=seed)
        return self._rollout(discrepancy, self.times if times is None else times)

    def _rollout(self, discrepancy: SlicedDiscrepancy, times: int | Tensor) -> nn.Module:
        controller = SlicedControllerLayer(discrepancy, self.gain)
        if "system" not in self._parts:  # callers of `rollout` were promised this class
            return IntegratorRollout(controller, times)
        return LTVRollout(self.system, controller, times, realization=self.realization)

    def forward(self, source: Tensor | Cloud, target: Tensor | Cloud) -> Trajectory:
        return self.rollout()(source, target)

    def _run(self, batch: Batch, seed: int) -> Trajectory:
        check_states(batch, self.dimension)
        group = self.shards.group
        discrepancy = RerankingDiscrepancy(self.directions, seed=seed, process_group=group)
        return self._rollout(discrepancy, self.times)(*batch.clouds())

    def objective(self, batch: Batch, seed: int) -> Metrics:
        path = self._run(batch, seed)
        final, target = batch._replace(source=path.final).clouds()
        left = self.discrepancy(None, derive_seed(seed))(final, target).squared_distance
        return {"loss": path.energy + self.terminal_weight * left, "energy": path.energy}

    def evaluate(self, batch: Batch, seed: int) -> Metrics:
        path = self._run(batch, seed)
        metrics = self.arrival(path.final, batch)
        loss = path.energy + self.terminal_weight * metrics["distance"] ** 2
        return {"loss": loss, **metrics, "energy": path.energy}

    def move(self, batch: Batch, seed: int) -> Tensor:
        return self._run(batch, seed).final
