"""The density of the moons: its held-out likelihood, its integral, and the inverse."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import torch
from sklearn.datasets import make_moons
from torch import Tensor

import torchslice as ts
from experiments import figures
from experiments.generative.config import Config
from experiments.generative.shapes import standard_normal
from experiments.runner import print_table

BOX = (-4.0, 6.0), (-3.0, 4.0)


def scaled_moons(count: int, seed: int | None, noise: float = 0.05) -> Tensor:
    return 2 * torch.from_numpy(make_moons(count, noise=noise, random_state=seed)[0])


def true_log_prob(x: Tensor) -> Tensor:
    """The noiseless arcs, blurred by the noise."""
    arcs, variance = scaled_moons(1000, None, noise=0.0), 0.1**2
    kernels = -torch.cdist(x, arcs).square() / (2 * variance)
    return kernels.logsumexp(1) - math.log(len(arcs) * 2 * math.pi * variance)


def run(config: Config, out: Path) -> list[dict[str, Any]]:
    data, test = (scaled_moons(config.training_points, config.seed + k) for k in (0, 1))
    xs, ys = (torch.linspace(*side, config.density_grid, dtype=torch.float64) for side in BOX)
    grid = torch.stack(torch.meshgrid(xs, ys, indexing="xy"), dim=-1)
    noise = standard_normal(2)
    fits = {"fit(noise, data)": (noise, data), "fit(data, noise)": (data, noise)}

    figure, axes = figures.panels(1, 2, size=(8, 2.7))
    rows = []
    for ax, (name, ends) in zip(axes, fits.items(), strict=True):
        flow = ts.SlicedFlow(config.seed, max_layers=config.max_layers).fit(*ends)
        density = flow.log_prob(grid).exp()
        x = test if ends[0] is data else noise.sample((len(test),))
        rows.append(
            {
                "flow": name,
                "log-likelihood": flow.log_prob(test).mean().item(),
                "true": true_log_prob(test).mean().item(),
                "integral": torch.trapezoid(torch.trapezoid(density, xs), ys).item(),
                "inverse_error": (flow.inverse(flow(x)) - x).abs().max().item(),
            }
        )
        ax.imshow(
            density.numpy(), origin="lower", extent=(*BOX[0], *BOX[1]), cmap="magma", vmax=0.45
        )
        ax.set(title=name, xlim=(-2.7, 4.7), ylim=(-1.7, 2.7))
    figures.save(figure, out / "flow_density.png", dpi=90)
    print_table(rows)
    return rows
