"""Distil a planned rollout into a neural feedback, by flow matching on its coupling.

The plan gives each particle a path x(t) and a normalized displacement δ. A network f minimizes

    E |f(t, x(t)) − δ|²,        over the particles and uniform times t,

whose solution is E[δ | x(t) = x]. The input is linear in δ, so that mean moves the law as the plan
does. Training is thus a regression, with no simulation and no gradient through a rollout.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchslice._core.arrays import as_float64, as_tensor
from torchslice._core.checks import check_count, check_positive
from torchslice._core.numerics import TIME_ROUNDING
from torchslice._core.times import time_grid
from torchslice.laws.arrays import as_points
from torchslice.laws.cloud import Cloud, as_cloud
from torchslice.rollouts.planned import PlannedRollout
from torchslice.systems import LinearSystem, System
from torchslice.training.base import Metrics, SlicedTrainer, check_states, checked_system
from torchslice.training.batches import Batch, whole_batch
from torchslice.training.data import CloudDataModule
from torchslice.training.feedback import TIME_FEATURES, ClosedLoop, CommandField, control, simulate
from torchslice.training.networks import MLP

# Its multiples modulo 1 spread the rows' times evenly.
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
# The paths are sampled at so many times. More cover the horizon more finely, and take more memory.
_TRAINING_TIMES = 256


class FeedbackDistillation(SlicedTrainer):
    """Learn a feedback u(t, x) that steers each particle alone as the plan steers the cloud.

    The training clouds are landed once, which gives each particle a normalized displacement δ
    and the cheapest input for it, u = Cₜᵀ δ. The network regresses δ on (t, x) along those
    paths, so u(t, x) = Cₜᵀ E[δ | x(t) = x] moves the source through the same laws.

    Args:
        dimension: n, the size of the state.
        system: The dynamics; by default ẋ = u over [0, 1].
        network: Maps (N, n + 5), the state and five features of time, to (N, n). By default an MLP.
        learning_rate: Adam's initial rate.
        seed: Fixes the training times.
    """

    kind = "FeedbackDistillation"

    def __init__(
        self,
        dimension: int,
        system: LinearSystem | System | None = None,
        *,
        network: nn.Module | None = None,
        learning_rate: float = 5e-3,
        seed: int = 0,
    ) -> None:
        super().__init__(learning_rate, seed, system=system, network=network)
        self.dimension = check_count(dimension, "dimension")
        self.system = checked_system(system, dimension)
        self.system.require_exact_metric("FeedbackDistillation")
        self.system.require_continuous("FeedbackDistillation")
        self.horizon = self.system.horizon
        network = MLP(dimension + TIME_FEATURES, dimension) if network is None else network
        self.field = CommandField(network, dimension)

    def forward(self, t: float | Tensor, x: Tensor) -> Tensor:
        """The input u (..., m) at time t in [0, T], for states x (..., n)."""
        time = as_float64(t, "t")
        # A float32 clock may round the horizon up.
        if time.ndim or not 0 <= time <= self.horizon * (1 + TIME_ROUNDING):
            raise ValueError(f"t must be one time in [0, {self.horizon}], got {t}.")
        states, shape = self._states(x)
        u = control(self.field, self.system.snapshot(), time.clamp(max=self.horizon), states)
        return u.reshape(*shape[:-1], -1)

    def steer(self, x: Tensor, times: int | Tensor = 20, *, tolerance: float = 1e-5) -> ClosedLoop:
        """Run the closed loop from states x (..., n), or from one state (n,), with torchdiffeq.

        `times` says where to record: a count of equal steps, or a tensor that starts at 0.
        """
        states, shape = self._states(x)
        grid = time_grid(times, self.horizon)
        path = simulate(
            self.field, self.system, states, grid, check_positive(tolerance, "tolerance")
        )
        return ClosedLoop(grid, path.states.reshape(-1, *shape), path.energies.reshape(shape[:-1]))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_states_at": None}  # each fit plans afresh

    def _states(self, x: Any) -> tuple[Tensor, torch.Size]:
        # A list may be one state, and takes the dtype that a list of points would.
        x = as_points([x], "x")[0] if isinstance(x, list | tuple) else as_tensor(x, "x")
        x = x.to(self.device)
        if x.shape[-1:] != (self.dimension,):
            raise ValueError(f"x must be (..., {self.dimension}), got {tuple(x.shape)}.")
        return as_cloud(x.reshape(-1, self.dimension), "x").points, x.shape

    @torch.no_grad()
    def on_fit_start(self) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, CloudDataModule):
            raise ValueError(
                "FeedbackDistillation plans the whole training set, so it needs "
                "fit(model, datamodule=CloudDataModule(source, target))."
            )
        source, target = data.training_clouds
        starts = source.points.to(self.device, torch.float64)
        goals = self._plan(source, target)
        system = self.system.snapshot()
        progress = torch.linspace(0, 1, _TRAINING_TIMES, dtype=torch.float64, device="cpu")
        self._commands = system.normalize(goals - system.coast(starts))
        self._states_at = system.connect(starts, goals).sampler(self.horizon * progress)
        self._progress = progress.to(self.device)
        _, states = self._on_paths(torch.arange(len(starts), device=self.device), 0)
        self.field.calibrate(states, self._commands, source.probabilities.to(self.device))

    def _plan(self, source: Cloud, target: Cloud) -> Tensor:
        """The point of the target that each training point lands on, the same on every rank."""
        check_states(whole_batch(source, target, None), self.dimension)
        clouds = (cloud.to(self.device, torch.float64) for cloud in (source, target))
        return self.shards.agree(PlannedRollout(self.system, times=1, land=True)(*clouds).final)

    def _on_paths(self, rows: Tensor, seed: int) -> tuple[Tensor, Tensor]:
        """A random t/T for each of these training points, and its planned state then."""
        # The time depends on the row and the step, not on which rank holds the point.
        phases = (rows.double() * _GOLDEN_RATIO + seed / 2**32) % 1
        steps = (phases * _TRAINING_TIMES).long()
        return self._progress[steps], self._states_at(rows, steps)

    def objective(self, batch: Batch, seed: int) -> Metrics:
        assert batch.rows is not None  # on_fit_start has required the data module
        progress, states = self._on_paths(batch.rows, seed)
        errors = (self.field(progress, states) - self._commands[batch.rows]) / self.field.scales[1]
        return {"loss": self.mean(errors.square().mean(1))}

    def evaluate(self, batch: Batch, seed: int) -> Metrics:
        check_states(batch, self.dimension)
        path = self.steer(batch.source, 1, tolerance=1e-4)
        metrics = self.arrival(path.final, batch)
        energy = self.mean(path.energies, batch.source_weights)
        return {"loss": metrics["distance"] ** 2, **metrics, "energy": energy}

    def move(self, batch: Batch, seed: int) -> Tensor:
        return self.steer(batch.source, 1).final
