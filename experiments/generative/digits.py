"""Handwritten digits in 64 dimensions: a sheet of samples, and a check that they are new."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

import torchslice as ts
from experiments import datasets, figures
from experiments.generative.config import Config
from experiments.generative.scoring import Clock, nearest, wasserstein
from experiments.generative.shapes import standard_normal
from experiments.runner import print_table

HELD_OUT = 297
ACROSS = 24  # digits in a row of the sheet


def sheet(images: Tensor) -> np.ndarray:
    tiles = torch.nn.functional.pad(images.reshape(-1, ACROSS, 8, 8), (1, 1, 1, 1))
    return tiles.transpose(1, 2).reshape(-1, ACROSS * 10).numpy()


def run(config: Config, out: Path) -> dict[str, Any]:
    pixels = datasets.subsample(datasets.digits()[0], HELD_OUT + config.training_digits)
    test, data = pixels[:HELD_OUT], pixels[HELD_OUT:]
    with Clock() as clock:
        flow = ts.SlicedFlow(config.seed, max_layers=config.max_layers)
        flow.fit(standard_normal(64), data)
    gaussian = MultivariateNormal(data.mean(0), data.T.cov() + 1e-9 * torch.eye(64))
    # Both are clipped to the range of a pixel, which helps the Gaussian most.
    drawn, blurred = (model.sample((len(data),)).clamp(0, 1) for model in (flow, gaussian))

    rows = []
    for name, points in ("SlicedFlow", drawn), ("fitted Gaussian", blurred), ("real digits", None):
        gaps = nearest(test if points is None else points, data)[0]
        rows.append(
            {
                "samples": name,
                "W2_to_held-out": wasserstein(data if points is None else points, test),
                "median_gap_to_training": gaps.median().item(),
                "least_gap": gaps.min().item(),
            }
        )

    sheets = {
        "SlicedFlow samples": drawn[: 4 * ACROSS],
        "the nearest training digit to each sample of the last row": data[
            nearest(drawn[3 * ACROSS : 4 * ACROSS], data)[1]
        ],
        "fitted Gaussian samples": blurred[: 2 * ACROSS],
    }
    figure, axes = figures.panels(3, size=(9, 3.6), height_ratios=[4, 1, 2])
    for ax, (title, images) in zip(axes, sheets.items(), strict=True):
        ax.imshow(sheet(images), cmap="gray_r", vmin=0, vmax=1, interpolation="bilinear")
        ax.set_title(title, fontsize=10)
        ax.set_axis_off()
    figures.save(figure, out / "flow_digits.png", dpi=90)
    print_table(rows)
    print(f"Digits: {flow.depth} layers in {clock.wall:.1f} s ({clock.cpu:.1f} s of CPU)\n")
    return {"scores": rows, "layers": flow.depth, "wall_s": clock.wall, "CPU_s": clock.cpu}
