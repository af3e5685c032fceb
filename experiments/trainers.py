"""Each shipped training config, before and after training, on points that training never saw."""

from __future__ import annotations

import logging
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentParser
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

import torchslice as ts
from experiments.figures import panels, save
from experiments.measures import sliced_distance
from experiments.runner import CONFIGS, main, print_table
from torchslice.training import CloudDataModule, FeedbackDistillation, SlicedMatching


@dataclass(frozen=True)
class Config:
    configs: list[str]  # names in configs/training
    epochs: int | None  # None keeps each config's own
    data: dict[str, int]  # replaces settings of the data module
    new_points: int
    alone: int  # particles that the distilled feedback also steers one at a time
    seed: int


def run(config: Config, out: Path) -> dict[str, Any]:
    figure, axes = panels(
        2, len(config.configs), size=(2.9 * len(config.configs), 6), squeeze=False, sharex=True,
        sharey=True,
    )  # fmt: skip
    rows, numbers = [], {}
    for name, (before_ax, after_ax) in zip(config.configs, axes.T, strict=True):
        model, data, epochs = _build(name, config)
        new, twin = (
            CloudDataModule(**data | {"samples": config.new_points, "seed": config.seed + offset})
            for offset in (1, 2)
        )
        source, target = new.source.points, new.target.points
        # Noise of another dimension has no distance to the target; the untrained output stands in.
        origin = _move(model, source, target)[0] if isinstance(model, SlicedMatching) else source
        start = sliced_distance(origin, target)

        before = _score(model, source, target, start, before_ax)
        seconds = _fit(model, CloudDataModule(**data), epochs)
        after = _score(model, source, target, start, after_ax)
        rows += [
            {"config": name, "model": "untrained", **before, "seconds": None},
            {"config": name, "model": "trained", **after, "seconds": round(seconds)},
        ]
        if not isinstance(model, SlicedMatching):
            plan = ts.steer(source, target, model.system, config.seed, times=1)
            left = sliced_distance(plan.final, target) / start
            rows.append(
                rows[-1] | {"model": "ts.steer", **_row(left, plan.energy), "seconds": None}
            )
        floor = sliced_distance(twin.target.points, target) / start
        rows.append(rows[-1] | {"model": "a second sample", **_row(floor, None), "seconds": None})
        if isinstance(model, FeedbackDistillation):
            numbers["alone_against_together"] = _steer_alone(model, source, config.alone, after_ax)
        before_ax.set_title(f"{name}: untrained")
        after_ax.set_title("trained")
    print_table(rows)
    for key, value in numbers.items():
        print(f"Largest difference in a final state, {key.replace('_', ' ')}: {value:.1e}\n")
    save(figure, out / "trainers.png", dpi=90)
    return {"rows": rows, **numbers}


def _build(name: str, config: Config) -> tuple[Any, dict[str, Any], int]:
    settings = yaml.safe_load((CONFIGS.parent / "training" / f"{name}.yaml").read_bytes())
    parser = ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(LightningModule, "model")
    torch.manual_seed(config.seed)
    model = parser.instantiate(parser.parse_object({"model": settings["model"]})).model
    data = settings["data"] | config.data | {"seed": config.seed}
    return model, data, config.epochs or settings["trainer"]["max_epochs"]


def _fit(model: LightningModule, data: CloudDataModule, epochs: int) -> float:
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        Trainer(max_epochs=epochs, limit_val_batches=0, accelerator="cpu", barebones=True).fit(
            model, data
        )
    return time.perf_counter() - start


@torch.no_grad()
def _move(model: Any, source: Tensor, target: Tensor) -> tuple[Tensor, Tensor | None]:
    if isinstance(model, SlicedMatching):
        return model(source), None
    if isinstance(model, FeedbackDistillation):
        loop = model.steer(source, 1)
        return loop.final, loop.energies.mean()
    path = model.rollout(seed=0)(source, target)
    return path.final, path.energy


def _row(left: float, energy: Tensor | None) -> dict[str, float | None]:
    return {
        "distance_left_%": round(100 * left, 1),
        "energy": None if energy is None else energy.item(),
    }


def _score(model: Any, source: Tensor, target: Tensor, start: float, ax: Any) -> dict[str, Any]:
    final, energy = _move(model, source, target)
    left = sliced_distance(final, target) / start
    ax.scatter(*target[:2000, :2].T, s=3, color="0.8", linewidths=0)
    ax.scatter(*final[:2000, :2].T, s=2, color="C0", linewidths=0)
    spent = "" if energy is None else f", energy {energy:.2f}"
    ax.set(xlabel=f"{left:.1%} left{spent}", aspect="equal", xlim=(-4.5, 4.5), ylim=(-4.5, 4.5))
    return _row(left, energy)


@torch.no_grad()
def _steer_alone(model: FeedbackDistillation, source: Tensor, count: int, ax: Any) -> float:
    paths = torch.stack([model.steer(state, 40).states for state in source[:count]], 1)
    ax.plot(paths[..., 0], paths[..., 1], color="C1", linewidth=0.7)
    ax.scatter(*paths[-1, :, :2].T, s=10, color="C1", zorder=3)
    return (paths[-1] - model.steer(source, 1).final[:count]).abs().max().item()


if __name__ == "__main__":
    main(__file__)
