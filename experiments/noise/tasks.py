"""The measurements of the noise experiment."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path
from statistics import mean
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

import torchslice as ts
from experiments import datasets, figures
from experiments.formations import normal, sphere
from experiments.noise.plans import Conditionals, KnownPlan, squared_bures
from experiments.runner import print_table


@dataclass(frozen=True)
class Config:
    tasks: list[str]
    particles: int
    compared_particles: int
    draws: int
    levels: list[float]
    shapes: list[str]
    plans: list[tuple[int, float]]
    plan_samples: int
    tested_starts: int
    sensor_noises: list[float]
    seed: int


def _gaussian(centre: list[float], covariance: list[list[float]]) -> MultivariateNormal:
    return MultivariateNormal(*(torch.tensor(each).double() for each in (centre, covariance)))


SOURCE = _gaussian([0, 0], [[1, 0.3], [0.3, 0.5]])
TARGET = _gaussian([1, -1], [[0.3, -0.1], [-0.1, 0.6]])
DOUBLE_INTEGRATOR = ts.LinearSystem.integrator_chain(2, horizon=2.0)
PLANTS = {
    "integrator": None,
    "double integrator": DOUBLE_INTEGRATOR,
    "time-varying oscillator": ts.LinearSystem(
        lambda t: [[0, 1], [-2 - math.sin(3 * t), -0.1]], [[0], [1]], horizon=3.0
    ),
}


def _rings(count: int) -> Tensor:
    radii = 1 + torch.randint(2, (count, 1)) + 0.05 * normal(count, 1)
    return radii * sphere(count, 2)


SHAPES: dict[str, Callable[[int], tuple[Tensor, Tensor]]] = {
    "mixtures": datasets.mixture_samples,
    "rings": lambda n: (normal(n, 2), _rings(n)),
    "text": lambda n: (normal(n, 2), datasets.swarm_and_shape(n)[1][:, :2].clone()),
}


def _spread(points: Tensor) -> float:
    return float(points.var(0).mean().sqrt())


def _gaussian_row(source: Tensor, system: object, noise: float, sensor: ts.Sensor | None) -> dict:
    path = ts.StochasticRollout(system, noise, keep="ends")(source, TARGET, sensor=sensor)
    drawn = MultivariateNormal(source.mean(0), source.T.cov(correction=0))
    least = ts.baselines.minimum_energy(drawn, TARGET, system, noise=noise, sensor=sensor)
    wanted = TARGET.covariance_matrix
    return {
        "energy": float(path.energy),
        "least": float(least),
        "ratio": float(path.energy / least),
        "covariance_error": float((path.final.T.cov() - wanted).norm() / wanted.norm()),
        "converged": path.converged,
    }


def gaussians(config: Config, out: Path) -> list[dict]:
    """Noise is a level times the target's spread."""
    source, spread = SOURCE.sample((config.particles,)), float(TARGET.variance.mean().sqrt())
    rows = [
        {"plant": name, "level": level, **_gaussian_row(source, system, level * spread, None)}
        for (name, system), level in product(PLANTS.items(), config.levels)
    ]
    print_table(rows)
    return rows


def sensors(config: Config, out: Path) -> list[dict]:
    """A double integrator under noise 0.5, which reads its position 200 times."""
    source, rows = SOURCE.sample((config.particles,)), []
    for deviation in [None, *config.sensor_noises]:
        sensor = None if deviation is None else ts.Sensor([[1, 0]], deviation)
        rows.append({"sensor": deviation, **_gaussian_row(source, DOUBLE_INTEGRATOR, 0.5, sensor)})
    print_table(rows)
    return rows


def fly(policy: Callable, x: Tensor, times: list[float], noise: float) -> tuple[Tensor, float]:
    """The final states and the energy of dx = u dt + noise · dW, by the Euler–Maruyama method."""
    energy = 0.0
    for t, later in pairwise(times):
        u = policy(t, x, step=later - t)
        x = x + (later - t) * u + noise * math.sqrt(later - t) * torch.randn_like(x)
        energy += (later - t) * float(u.square().sum(1).mean())
    return x, energy


def _wasserstein(x: Tensor, y: Tensor) -> float:
    return float(ts.baselines.minimum_energy(x, y).sqrt())


def _load_kernels() -> None:
    """So that no fit is timed with a compilation."""
    ts.StochasticRollout(noise=0.01, times=20).policy(normal(300, 2), normal(300, 2))


def _compared(
    shape: Callable, count: int, bridge: Any, noise: float, fresh: float
) -> tuple[dict, Tensor]:
    """One flight of each policy from new starts, and where the bridge's ends."""
    (start, goal), even = shape(count), [k / 200 for k in range(201)]
    final, energy = fly(bridge, start, bridge.times, noise)
    row = {"distance": _wasserstein(final, goal) / fresh, "energy": energy}
    for name, times in {"": bridge.times, "_in_200_steps": even}.items():
        paper = ts.IntegratorRollout(times=times).policy(start, goal)
        row[f"paper{name}"] = fly(paper, start, times, noise)[1]
    with warnings.catch_warnings(action="ignore"):  # of the blur that these steps leave
        row["bridge_in_200_steps"] = fly(bridge, start, even, noise)[1]
    row["plan"] = fly(ts.steer(start, goal).policy(), start, bridge.times, noise)[1]
    return row, final


def shapes(config: Config, out: Path) -> list[dict]:
    """Fit on `particles`, and fly new ones. Each figure is a mean over the draws."""
    figure, _ = figures.panels(len(config.shapes), len(config.levels), size=(12, 6.6))
    rows, count = [], config.compared_particles
    _load_kernels()
    for (name, level), ax in zip(product(config.shapes, config.levels), figure.axes, strict=True):
        source, target = SHAPES[name](config.particles)
        noise, began = level * _spread(target), time.perf_counter()
        bridge = ts.StochasticRollout(noise=noise).policy(source, target)
        row = {"target": name, "level": level, "seconds": time.perf_counter() - began}
        if level == config.levels[0]:
            pairs = (
                (SHAPES[name](count)[1], SHAPES[name](count)[1]) for _ in range(2 * config.draws)
            )
            fresh = mean(_wasserstein(*each) for each in pairs)
        draws = [_compared(SHAPES[name], count, bridge, noise, fresh) for _ in range(config.draws)]
        row |= {key: mean(each[key] for each, _ in draws) for key in draws[0][0]}
        rows.append({**row, "converged": bridge.converged})
        ax.plot(*draws[0][1].T, ".", markersize=1.5)
        ax.set(title=f"noise {level:g} × the spread", aspect="equal", xticks=[], yticks=[])
    print_table(rows)
    figures.save(figure, out / "noise.png")
    return rows


def fitted_conditionals(policy: object, x: Tensor, noise: float) -> Conditionals:
    """Where the fitted feedback takes each start, in closed form, since simulating is too rough."""
    bridge = policy._bridge
    if bridge.is_projected:
        raise ValueError("A bridge that was fitted to pairs has no closed form. Raise the noise.")
    slopes = torch.linalg.inv(bridge.precisions)
    pulls = bridge.pulls + (x / noise - bridge.source_centre)[:, None]
    means = torch.einsum("kij,nkj->nki", slopes, pulls)
    logits = bridge.heights + (slopes.logdet() + (means * pulls).sum(-1)) / 2
    return Conditionals(
        logits.softmax(1), noise * (means + bridge.target_centre), noise**2 * slopes
    )


def plans(config: Config, out: Path) -> list[dict]:
    """The conditional laws' squared Bures error, in per cent of the target's variance."""
    rows, count = [], config.plan_samples
    _load_kernels()
    for dimension, noise in config.plans:
        plan = KnownPlan(dimension, noise)
        source, target = plan.starts(count), plan.given(plan.starts(count)).sample()
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
            policy = ts.StochasticRollout(noise=noise).policy(source, target)
        row = {"dimension": dimension, "noise": noise}
        row |= {"seconds": time.perf_counter() - began, "converged": policy.converged}
        x, variance = plan.starts(config.tested_starts), target.var(0).sum()
        true = plan.given(x).moments()
        answers = {
            "error": fitted_conditionals(policy, x, noise).moments(),
            "independent_error": (target.mean(0), target.T.cov()),
        }
        rows.append(
            row
            | {k: float(100 * squared_bures(true, v).mean() / variance) for k, v in answers.items()}
        )
    print_table(rows)
    return rows


TASKS = {"gaussians": gaussians, "sensors": sensors, "shapes": shapes, "plans": plans}
