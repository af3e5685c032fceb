"""What the trainers share: the optimizer, metrics, ranks and checkpoints."""

from __future__ import annotations

import math
import os
import sys
from typing import Any, ClassVar, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, distributed

from torchslice._core.checks import check_positive
from torchslice._core.pickling import Stored
from torchslice._core.seeds import check_seed, derive_seed, draw_seed
from torchslice._core.shards import Shards
from torchslice._core.versions import CHECKPOINT
from torchslice.laws.cloud import Cloud
from torchslice.slicing.discrepancy import SlicedDiscrepancy
from torchslice.slicing.unseen import unseen_distance
from torchslice.systems import System, as_system
from torchslice.training import checkpoints, numpy_scalars
from torchslice.training.batches import Batch

Metrics = dict[str, Tensor]
_MEASURING_DIRECTIONS = 256  # more make the validation distance steadier, and take longer


class SlicedTrainer(Stored, LightningModule):
    """A subclass gives `objective`, `evaluate` and `move`.

    Every draw is seeded by the step, so ranks agree and a resumed run continues exactly.
    """

    kind: ClassVar[str]
    system: System

    def __init__(self, learning_rate: float, seed: int, **parts: Any) -> None:
        """`parts` are the arguments that may be objects, which a checkpoint cannot describe."""
        super().__init__()
        self.learning_rate = check_positive(learning_rate, "learning_rate")
        self.seed = check_seed(seed, stored=False)
        self._parts = sorted(name for name, part in parts.items() if part is not None)
        caller = sys._getframe(1)
        self.save_hyperparameters(ignore=self._parts, frame=caller, logger=False)
        if "_instantiator" in self.hparams:  # LightningCLI has the config that builds the parts
            self.save_hyperparameters(frame=caller, logger=False)

    def objective(self, batch: Batch, seed: int) -> Metrics:
        """The "loss" over all ranks, and whatever else is worth logging."""
        raise NotImplementedError

    def evaluate(self, batch: Batch, seed: int) -> Metrics:
        """The "loss" on held-out data, with the distance and, if there are dynamics, the energy."""
        raise NotImplementedError

    def move(self, batch: Batch, seed: int) -> Tensor:
        """Where the source points end."""
        raise NotImplementedError

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        seed = derive_seed(self.seed, self.current_epoch, batch_idx)
        metrics = self.objective(self._prepared(batch), seed)
        self._record("train", metrics)
        return metrics["loss"]

    def validation_step(self, batch: Batch) -> None:
        self._record("val", self.evaluate(self._prepared(batch), derive_seed(self.seed)))

    def test_step(self, batch: Batch) -> None:
        self._record("test", self.evaluate(self._prepared(batch), derive_seed(self.seed)))

    def predict_step(self, batch: Batch) -> Tensor:
        return self.move(self._prepared(batch), derive_seed(self.seed))

    def _record(self, stage: str, metrics: Metrics) -> None:
        self.log_dict(
            {f"{stage}_{name}": value.detach() for name, value in metrics.items()},
            on_step=False,
            on_epoch=True,
            prog_bar=stage == "val",
            batch_size=1,
            sync_dist=True,
        )

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError(
                "Apple's MPS has no float64, which the trainers need. "
                "Pass accelerator='cpu' to the Trainer, or --trainer.accelerator cpu."
            )
        numpy_scalars.hold_readable()  # Lightning reads `ckpt_path` next

    def on_train_start(self) -> None:
        numpy_scalars.release()

    def teardown(self, stage: str) -> None:
        numpy_scalars.release()

    def on_validation_start(self) -> None:
        self._refuse_divergence()

    def on_train_epoch_end(self) -> None:
        self._refuse_divergence()

    def _refuse_divergence(self) -> None:
        """Stop before a sound checkpoint is replaced. This waits for the device."""
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise ValueError(
                "training diverged: the parameters are NaN or infinite. "
                "Lower learning_rate, or scale the data nearer to 1."
            )

    def _prepared(self, batch: Any) -> Batch:
        """Take a user's own (source, target) pairs too, and cast points to the model's dtype."""
        if not isinstance(batch, Batch):
            pair = isinstance(batch, tuple | list) and len(batch) == 2
            if not (pair and all(isinstance(each, Tensor) for each in batch)):
                raise ValueError("a batch must be two tensors, (source, target).")
            batch = Batch(*batch)
        dtype = next((parameter.dtype for parameter in self.parameters()), self.dtype)
        return batch._replace(source=batch.source.to(dtype), target=batch.target.to(dtype))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """Adam, with a rate that falls along a half cosine over the run if the run has an end."""
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        total = self.trainer.estimated_stepping_batches
        steps = total if total > 0 else math.inf
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(math.pi * min(step / steps, 1))) / 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    @property
    def shards(self) -> Shards:
        sharded = self._trainer is not None and self.trainer.world_size > 1
        return Shards(distributed.group.WORLD if sharded else None)

    def discrepancy(self, directions: Any, seed: int, bins: int | None = None) -> SlicedDiscrepancy:
        return SlicedDiscrepancy(directions, bins=bins, seed=seed, process_group=self.shards.group)

    def mean(self, values: Tensor, weights: Tensor | None = None) -> Tensor:
        """The weighted mean over all ranks, whose gradient DDP averages to that of one process."""
        weights = (torch.ones_like(values) if weights is None else weights).double()
        sums = self.shards.sum(torch.stack([values.double() @ weights, weights.sum()]))
        return (sums[0] / sums[1]).to(values.dtype)

    def measure(self, points: Tensor, batch: Batch) -> Tensor:
        """SW₂ from the moved source to the target, always on the same unseen directions."""
        size = points.shape[-1]
        count = 1 if size == 1 else size * math.ceil(_MEASURING_DIRECTIONS / size)
        laws = Cloud(points, batch.source_weights), batch.clouds()[1]
        return unseen_distance(*laws, count, draw_seed(derive_seed(), 0), self.shards.group)

    def arrival(self, final: Tensor, batch: Batch) -> Metrics:
        """The distance to the target; also as a fraction of the source's, if their shapes agree."""
        metrics = {"distance": self.measure(final, batch)}
        if batch.source.shape == final.shape and (start := self.measure(batch.source, batch)) > 0:
            metrics["distance_left"] = metrics["distance"] / start
        return metrics

    def _header(self) -> dict[str, Any]:
        horizon = self.system.horizon if "system" in self._parts else None
        settings = {"trainer": self.kind, "parts": self._parts, "horizon": horizon}
        return {"version": CHECKPOINT.version, **settings}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = self._header()
        if (key := self.CHECKPOINT_HYPER_PARAMS_KEY) in checkpoint:
            checkpoint[key] = numpy_scalars.as_plain(checkpoint[key])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved, own = checkpoints.check_header(checkpoint, self.kind), self._header()
        if differing := sorted(set(saved["parts"]) ^ set(own["parts"])):
            name = differing[0]
            remedy = f"pass the same {name}= again" if name in saved["parts"] else "leave it out"
            state = "with" if name in saved["parts"] else "without"
            raise ValueError(f"the checkpoint was trained {state} {name}; {remedy}.")
        if saved["horizon"] != own["horizon"]:
            raise ValueError(
                f"the checkpoint was trained over the horizon {saved['horizon']}, "
                f"but the system has {own['horizon']}."
            )

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """As Lightning's, with `weights_only=True` by default and the format checked first."""
        safe = kwargs.setdefault("weights_only", True)
        if (
            safe
            and isinstance(checkpoint_path, str | os.PathLike)
            and os.path.isfile(checkpoint_path)
        ):
            checkpoints.check_file(checkpoint_path, cls.kind)
        with numpy_scalars.readable():
            return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)


def checked_system(system: Any, dimension: int) -> System:
    system = as_system(system)
    system.require_dimension(dimension)
    return system


def check_states(batch: Batch, dimension: int) -> None:
    for name, points in (("source", batch.source), ("target", batch.target)):
        if points.shape[1:] != (dimension,):
            raise ValueError(
                f"the model has dimension {dimension}, so the {name} must be (N, {dimension}), "
                f"got {tuple(points.shape)}."
            )
