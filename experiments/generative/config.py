"""The experiment's settings; configs/experiments/generative.yaml explains them."""

from __future__ import annotations

from dataclasses import dataclass

from experiments.generative.shapes import SHAPES


@dataclass(frozen=True)
class Config:
    seed: int
    shapes: list[str]
    training_points: int
    test_points: int
    draws: int
    max_layers: int
    matching_checkpoints: list[int]
    matching_batch: int
    matching_width: int
    matching_learning_rate: float
    density_grid: int
    training_digits: int

    def __post_init__(self) -> None:
        if not self.shapes or set(self.shapes) - set(SHAPES):
            raise ValueError(f"shapes must be some of {', '.join(SHAPES)}, got {self.shapes}")
        steps = self.matching_checkpoints
        if not steps or steps != sorted(set(steps)) or steps[0] < 1:
            raise ValueError(f"matching_checkpoints must be increasing step counts, got {steps}")
        for name in "training_points", "test_points", "draws", "density_grid", "training_digits":
            if getattr(self, name) < 2:
                raise ValueError(f"{name} must be at least 2, got {getattr(self, name)}")
