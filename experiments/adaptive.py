"""Adaptive directions against random frames, on structure hidden in a plane and on digits."""

from __future__ import annotations

import math
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchslice as ts
from experiments import datasets, figures
from experiments.runner import main, print_table
from torchslice.laws.toys import sample_toy
from torchslice.planning.goals.sliced import planning_count

# The covariance of the toy moons.
_MOONS = torch.tensor([[3.01, -0.773], [-0.773, 0.99]])


def _ring(count: int) -> Tensor:
    angle = 2 * math.pi * torch.rand(count, 1)
    return 1.407 * torch.cat([angle.cos(), angle.sin()], 1) + 0.1 * torch.randn(count, 2)


def _moons(count: int) -> Tensor:
    return 2 * sample_toy("moons", count) / _MOONS.diag().sqrt()


def _white_moons(count: int) -> Tensor:
    return sample_toy("moons", count) @ torch.linalg.cholesky(_MOONS).inverse().T


def _correlated(dimension: int) -> Tensor:
    steps = torch.arange(dimension)
    return torch.linalg.cholesky(0.9 ** (steps[:, None] - steps).abs()).T


def _badly_scaled(dimension: int) -> Tensor:
    return torch.logspace(-2, 2, dimension).diag()


# The target's law in the plane, and the matrix that then mixes the coordinates of both laws.
PROBLEMS: dict[str, tuple[Callable[[int], Tensor], Callable[[int], Tensor]]] = {
    "moons": (_moons, torch.eye),
    "eight clusters": (partial(sample_toy, "eight_gaussians"), torch.eye),
    "moons, equal covariances": (_white_moons, torch.eye),
    "ring, equal covariances": (_ring, torch.eye),
    "equal laws": (partial(sample_toy, "normal"), torch.eye),
    "moons, correlated": (_moons, _correlated),
    "moons, badly scaled": (_moons, _badly_scaled),
}


@dataclass(frozen=True)
class Config:
    particles: int
    problems: dict[str, list[int]]
    draws: int
    random_draws: int
    count: int
    digits: int
    digit_counts: list[int]
    digit_steps: list[int]
    seed: int


def run(config: Config, out: Path) -> dict:
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    for steer in methods(16, config.count).values():  # so that no timing includes a first call
        steer(torch.randn(300, 16), 2 * torch.rand(300, 16))
    hidden, pictures = [], {}
    for name, dimensions in config.problems.items():
        for dimension in dimensions:
            rows, planes = hidden_plane(name, dimension, config)
            hidden += rows
            pictures = pictures or planes
    digits = noise_to_digits(config) if config.digits else []
    for table in filter(None, [hidden, digits]):
        print_table(table)
    draw(pictures, out / "adaptive.png")
    return {"hidden": hidden, "digits": digits}


def feedback(directions: object, gain: object = None, times: int = 60) -> ts.IntegratorRollout:
    controller = ts.SlicedControllerLayer(ts.SlicedDiscrepancy(directions), gain)
    return ts.IntegratorRollout(controller, times, keep="ends")


def methods(dimension: int, count: int) -> dict[str, Callable[[Tensor, Tensor], ts.Trajectory]]:
    frames = ts.SlicedDiscrepancy(planning_count(dimension))
    return {
        "feedback, random": feedback(None),
        "feedback, adaptive": feedback(ts.directions.Adaptive(count)),
        "plan, random": ts.PlannedRollout(None, frames, land=False, keep="ends"),
        "plan, adaptive": partial(ts.steer, land=False, keep="ends"),
    }


def distance(x: Tensor, y: Tensor) -> float:
    return float((x - y[ts.match(x, y)]).square().sum(1).mean().sqrt())


def timed(steer: Callable, source: Tensor, target: Tensor) -> tuple[ts.Trajectory, float]:
    start = time.perf_counter()
    return steer(source, target), time.perf_counter() - start


def hidden_plane(name: str, dimension: int, config: Config) -> tuple[list[dict], dict[str, Tensor]]:
    """Each method's worst figures over the draws, and the planes of the first draw."""
    (sample, mixing), count = PROBLEMS[name], config.particles
    runs: dict[str, list] = {}
    planes = {}
    torch.manual_seed(config.seed)
    for index in range(config.draws):
        matrix = ts.directions.frames(dimension, dimension).float() @ mixing(dimension)
        plane, source = sample(count), torch.randn(count, dimension)
        target = torch.cat([plane, torch.randn(count, dimension - 2)], 1)
        fresh = statistics.mean(distance(sample(count), plane) for _ in range(3))
        # Where the coordinates are not mixed, the least energy is that of the plane alone.
        least = distance(source[:, :2], plane) ** 2
        is_known = mixing is torch.eye and name != "equal laws"
        for method, steer in methods(dimension, config.count).items():
            if "random" in method and index >= config.random_draws:
                continue
            path, seconds = timed(steer, source @ matrix, target @ matrix)
            final = (path.final.double() @ matrix.double().inverse()[:, :2]).float()
            scores = (
                distance(final, plane) / fresh,
                float(path.energy),
                float(path.energy) / least,
            )
            runs.setdefault(method, []).append((*scores, seconds, path.converged))
            planes.setdefault(method, final)
        planes.setdefault("target", plane)
    rows = []
    for method, draws in runs.items():
        left, energy, ratio, seconds, converged = zip(*draws, strict=True)
        rows.append(
            {
                "problem": name,
                "dimension": dimension,
                "method": method,
                "over_fresh": max(left),
                "energy": max(energy),
                "over_least": max(ratio) if is_known else None,
                "median_seconds": statistics.median(seconds),
                "most_seconds": max(seconds),
                "converged": None if None in converged else f"{sum(converged)} of {len(draws)}",
            }
        )
    return rows, planes


def noise_to_digits(config: Config) -> list[dict]:
    torch.manual_seed(config.seed)
    source, target = (each.float() for each in datasets.noise_and_digits(config.digits))
    least = distance(source, target) ** 2
    rollouts = {f"Adaptive({n})": feedback(ts.directions.Adaptive(n)) for n in config.digit_counts}
    for steps in config.digit_steps:
        for gain in (ts.gains.DimensionScaled(), ts.gains.FrontLoaded()):
            rollouts[f"random, {steps} steps, {type(gain).__name__}"] = feedback(None, gain, steps)
    rows = []
    for name, rollout in rollouts.items():
        paths, seconds = zip(
            *(timed(rollout, source, target) for _ in range(config.draws)), strict=True
        )
        rows.append(
            {
                "directions": name,
                "percent_left": max(100 * distance(p.final, target) / least**0.5 for p in paths),
                "over_least": max(float(path.energy) / least for path in paths),
                "median_seconds": statistics.median(seconds),
            }
        )
    return rows


def draw(planes: dict[str, Tensor], file: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(planes), figsize=(12, 2.7), layout="constrained")
    for ax, (name, points) in zip(axes, planes.items(), strict=True):
        ax.scatter(*points.T, s=1, linewidths=0)
        ax.set(title=name, xlim=(-5, 5), ylim=(-5, 5), xticks=[], yticks=[], aspect="equal")
    figures.save(figure, file)


if __name__ == "__main__":
    main(__file__)
