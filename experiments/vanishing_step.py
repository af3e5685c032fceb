"""Theorem 3: the randomized controller's squared error against the averaged flow falls like h."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchslice as ts
from experiments import datasets, figures
from experiments.measures import sliced_distance
from experiments.runner import main, print_table

ERRORS = {
    "paired_error": r"$\max_k \mathrm{E}|x_k - y(t_k)|^2$, which bounds $W_2^2$",
    "sliced_error": r"$\max_k SW_2^2$",
}


@dataclass(frozen=True)
class Config:
    particles: int
    end: float
    steps: list[int]
    repeats: int
    reference_steps: int
    reference_directions: int
    seed: int


def run(config: Config, out: Path) -> dict:
    if len(config.steps) < 2 or any(config.reference_steps % each for each in config.steps):
        raise ValueError(
            f"steps must be two or more divisors of reference_steps ({config.reference_steps}), "
            f"got {config.steps}"
        )
    source, target = datasets.mixture_samples(config.particles)

    def states(directions: int | Tensor, steps: int) -> Tensor:
        gain = ts.gains.RemainingTime()
        controller = ts.SlicedControllerLayer(ts.SlicedDiscrepancy(directions), gain)
        times = torch.linspace(0, config.end, steps + 1, dtype=torch.float64)
        return ts.IntegratorRollout(controller, times)(source, target).states

    angles = torch.arange(config.reference_directions) * math.pi / config.reference_directions
    averaged = states(torch.stack([angles.cos(), angles.sin()], 1).double(), config.reference_steps)
    rows = []
    for steps in config.steps:
        reference = averaged[:: config.reference_steps // steps]
        errors = [largest_errors(states(1, steps), reference) for _ in range(config.repeats)]
        means = dict(zip(ERRORS, np.mean(errors, axis=0).tolist(), strict=True))
        rows.append({"steps": steps, "h": config.end / steps, **means})
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    orders = {key: np.polyfit(np.log(table["h"]), np.log(table[key]), 1)[0] for key in ERRORS}
    print_table(rows)
    print("Fitted orders:", ", ".join(f"{key} {order:.2f}" for key, order in orders.items()))

    figure, ax = figures.panels(size=(6, 4))
    for key, label in ERRORS.items():
        ax.loglog(table["h"], table[key], "o-", label=f"{label}: order {orders[key]:.2f}")
    slope = 2 * (table["paired_error"] / table["h"]).mean()
    ax.loglog(table["h"], slope * table["h"], "--", color="0.4", label="order 1")
    ax.set(xlabel="step, h", ylabel=f"squared error, mean of {config.repeats} runs")
    ax.tick_params(which="minor", labelbottom=False)
    ax.grid(alpha=0.25)
    ax.legend(frameon=False)
    figures.save(figure, out / "order.png")
    return {"orders": orders, "runs": rows}


def largest_errors(states: Tensor, reference: Tensor) -> tuple[float, float]:
    """The paired error's maximum over every step, and the sliced one's over about ten."""
    paired = (states - reference).square().sum(-1).mean(-1).max()
    some = range(len(states) - 1, 0, -max(len(states) // 10, 1))
    return float(paired), max(sliced_distance(states[k], reference[k], 16) ** 2 for k in some)


if __name__ == "__main__":
    main(__file__)
