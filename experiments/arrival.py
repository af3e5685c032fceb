"""What `ts.steer` reaches with its defaults, what it spends, and what feedback adds under noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from torch import Tensor

import torchslice as ts
from experiments import datasets, figures
from experiments.measures import column_errors, distance_left, sliced_distance
from experiments.runner import main, print_table
from torchslice import plot


@dataclass(frozen=True)
class Config:
    particles: int
    table_rows: int
    draws: int
    noise_levels: list[float]
    plant_steps: int
    picture_particles: int
    frames: int
    text: str
    seed: int


def run(config: Config, out: Path) -> dict:
    planar = ts.LinearSystem.integrator_chain(order=2, dimension=2)
    count = config.particles
    problems = {
        "mixtures": (lambda: datasets.mixture_samples(count), None),
        "photo colours": (lambda: datasets.photo_colors(count), None),
        "photo colours, Example 2's system": (
            lambda: datasets.photo_colors(count),
            datasets.paper_system(),
        ),
        "planar double integrator": (lambda: datasets.swarm_and_shape(count, config.text), planar),
        "breast-cancer table": (lambda: datasets.breast_cancer(config.table_rows), None),
    }
    runs = {
        name: [score(*sample(), system) for _ in range(config.draws)]
        for name, (sample, system) in problems.items()
    }
    worst = [{"problem": name, **worst_of(scores)} for name, scores in runs.items()]
    print(f"The worst of {config.draws} draws:\n")
    print_table(worst)
    noisy = under_noise(*datasets.swarm_and_shape(count, config.text), planar, config)
    print_table(noisy)

    source, target = datasets.swarm_and_shape(config.picture_particles, config.text)
    path = ts.steer(source, target, planar)
    draw_swarm(path, out / "swarm.png")
    _, ax = figures.panels(size=(5, 3.4))
    plot.animation(path, ax=ax, frames=config.frames).save(out / "swarm.gif", "pillow")
    return {"worst": worst, "runs": runs, "noisy_plant": noisy}


def score(source: Tensor, target: Tensor, system: ts.LinearSystem | None) -> dict:
    path = ts.steer(source, target, system, keep="ends")
    varying = target.std(0) > 0
    final, wanted = (x[:, varying] / target.std(0)[varying] for x in (path.final, target))
    return {
        "percent_left": 100 * distance_left(source, path.final, target),
        "energy_ratio": float(path.energy / ts.baselines.minimum_energy(source, target, system)),
        "worst_column": float(column_errors(final, wanted).max()),
        # The plan's last step sets each marginal, so the joint law is the harder test.
        "standardized_distance": sliced_distance(final, wanted),
        "between_target_halves": sliced_distance(*wanted.chunk(2)),
        "iterations": int(path.iterations),
        "converged": bool(path.converged),
    }


def worst_of(scores: list[dict]) -> dict:
    worst = {key: max(each[key] for each in scores) for key in scores[0]}
    return worst | {
        key: min(each[key] for each in scores) for key in ("between_target_halves", "converged")
    }


def under_noise(
    source: Tensor, target: Tensor, system: ts.LinearSystem, config: Config
) -> list[dict]:
    """The same plan and the same gusts, with the input replayed blindly or fed back."""
    path = ts.PlannedRollout(system, ts.SlicedDiscrepancy(seed=config.seed))(source, target)
    policy = ts.PlannedRollout(system, ts.SlicedDiscrepancy(seed=config.seed)).policy(
        source, target
    )
    h = 1 / config.plant_steps
    # The planned input is linear in time, so its value at mid-step is its mean over the step.
    laws = {"open loop": lambda t, x: path.control(t + h / 2), "policy": partial(policy, step=h)}
    rows = []
    for level in config.noise_levels:
        gusts = level * math.sqrt(h) * torch.randn(config.plant_steps, len(source), 2).double()
        for name, law in laws.items():
            final, energy = simulate(law, source, gusts)
            misses = (final - path.final).unflatten(1, (2, 2)).square().sum(2).mean(0).sqrt()
            rows.append(
                {
                    "noise": level,
                    "input": name,
                    "percent_left": 100 * distance_left(source, final, target),
                    "position_miss": float(misses[0]),
                    "velocity_miss": float(misses[1]),
                    "energy": energy,
                }
            )
    return rows


def simulate(
    law: Callable[[float, Tensor], Tensor], x: Tensor, gusts: Tensor
) -> tuple[Tensor, float]:
    """Step dp = v dt, dv = u dt + σ dW over a unit of time, holding the input through each step."""
    h, energy = 1 / len(gusts), 0.0
    for k, gust in enumerate(gusts):
        u = law(k * h, x)
        position, velocity = x.chunk(2, dim=1)
        change = h * u + gust
        x = torch.cat([position + h * (velocity + change / 2), velocity + change], dim=1)
        energy += h * float(u.square().sum(1).mean())
    return x, energy


def draw_swarm(path: ts.Trajectory, file: Path) -> None:
    """Four moments, each agent coloured by where it ends and trailing its velocity."""
    figure, axes = figures.panels(1, 4, size=(11, 2.0), sharex=True, sharey=True)
    colors = colormaps["turbo"](Normalize()(path.final[:, 0].numpy()))
    last = len(path.times) - 1
    for ax, step in zip(axes, [0, last // 3, 2 * last // 3, last], strict=True):
        position, velocity = path.states[step].chunk(2, dim=1)
        trails = torch.stack([position - 0.06 * velocity, position], dim=1).numpy()
        ax.add_collection(LineCollection(trails, colors=colors, linewidths=0.6, alpha=0.35))
        ax.scatter(*position.T, s=2.5, c=colors, linewidths=0)
        title = f"t = {path.times[step]:.2g}, mean speed {velocity.norm(dim=1).mean():.2f}"
        ax.set_title(title, fontsize="medium", color="0.3")
        ax.set_aspect("equal")
        ax.set_axis_off()
    figures.save(figure, file, dpi=130)


if __name__ == "__main__":
    main(__file__)
