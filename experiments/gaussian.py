"""The Gaussian results in the plane: Theorems 1 and 2, and moment steering of any cloud."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from scipy.integrate import solve_ivp
from torch import Tensor
from torch.distributions import MultivariateNormal

import torchslice as ts
from experiments import datasets, figures
from experiments.runner import main, print_table

ANGLES = np.arange(128) * math.pi / 128
HALF_CIRCLE = np.stack([np.cos(ANGLES), np.sin(ANGLES)], axis=1)


@dataclass(frozen=True)
class Config:
    source_mean: list[float]
    source_covariance: list[list[float]]
    target_mean: list[float]
    target_covariance: list[list[float]]
    time_left: float
    steps: int
    particles: int
    seed: int


def run(config: Config, out: Path) -> dict:
    source = normal(config.source_mean, config.source_covariance)
    target = normal(config.target_mean, config.target_covariance)
    refined = 1 - torch.logspace(0, math.log10(config.time_left), config.steps + 1).double()

    def flow(gain: ts.gains.Gain, times: Tensor | int) -> Any:
        return ts.GaussianRollout(None, ts.SlicedControllerLayer(gain=gain), times)(source, target)

    remaining, linear = (
        flow(ts.gains.RemainingTime(), refined),
        flow(ts.gains.LinearDecay(), config.steps),
    )
    figure, axes = figures.panels(2, 2, size=(9.5, 7))
    numbers = {
        **terminal_convergence(remaining, axes[0, 0]),
        **linear_decay(linear, axes[0, 1]),
        **energy_identity(linear, axes[1, 0]),
        **moment_steering(linear, target, config, axes[1, 1]),
        "covariance_gap_to_scipy": gap_to_scipy(remaining, source, target),
        **gap_to_particles(linear, source, target, config),
        "bures_minimum_energy": float(ts.baselines.minimum_energy(source, target)),
    }
    for ax in axes.flat[:3]:
        ax.grid(alpha=0.25)
        ax.legend(frameon=False)
    figures.save(figure, out / "gaussian.png")
    print_table([{"quantity": key, "value": value} for key, value in numbers.items()])
    return numbers


def normal(mean: list[float], covariance: list[list[float]]) -> MultivariateNormal:
    if len(mean) != 2:
        raise ValueError(f"this experiment is planar, so a mean has 2 entries; got {mean}")
    return MultivariateNormal(*(torch.tensor(x, dtype=torch.float64) for x in (mean, covariance)))


def terminal_convergence(path: Any, ax: Axes) -> dict:
    """Theorem 1 under 1/(1−t), whose integral is −log(1−t)."""
    left, r = 1 - path.times, path.distances
    bound = r[0] * left ** (path.chi_star / 2)
    ax.loglog(left, bound, "--", color="C3", label=f"the bound, χ* = {path.chi_star:.1e}")
    ax.loglog(left, r, label="r(t)")
    ax.loglog(left, r[0] * left**0.5, ":", color="0.3", label="the fastest possible, χ = 1")
    ax.invert_xaxis()
    ax.set(title="Terminal convergence under 1/(1−t)", xlabel="time left, 1 − t")
    return {
        "chi_star": float(path.chi_star),
        "least_chi": float(path.consistencies.min()),
        "largest_distance_over_bound": float((r / bound)[1:].max()),
        "final_distance_ratio": float(r[-1] / r[0]),
        "remaining_time_energy": float(path.energy),
    }


def linear_decay(path: Any, ax: Axes) -> dict:
    ratio = path.distances / path.distances[0]
    ax.plot(path.times, ratio, linewidth=3, label="r(t) / r(0)")
    ax.plot(path.times, 1 - path.times, "--", color="black", linewidth=1, label="1 − t")
    ax.plot(path.times[:-1], path.consistencies[:-1], color="C2", label="χ(t)")
    ax.set(title="Linear decay under λ_SW", xlabel="time")
    return {"linear_decay_gap": float((ratio - (1 - path.times)).abs().max())}


def energy_identity(path: Any, ax: Axes) -> dict:
    """Theorem 2: the energy is n r(0)² ∫ 1/χ, so the extremes of χ bound it."""
    # At the horizon χ is 1 by convention, so its limit is extrapolated.
    chi = path.consistencies.clone()
    chi[-1] = 2 * chi[-2] - chi[-3]
    least = 2 * path.distances[0] ** 2
    identity = least * torch.cumulative_trapezoid(1 / chi, path.times)
    band = least * path.times, least * path.times / chi.min()
    ax.fill_between(path.times, *band, alpha=0.2, linewidth=0, label="from χ = 1 to the least χ")
    ax.plot(path.times, path.cumulative_energy, linewidth=3, label="∫ E|u|²")
    ax.plot(path.times[1:], identity, "--", color="black", linewidth=1, label="n r(0)² ∫ 1/χ")
    ax.set(title="Energy under λ_SW", xlabel="time")
    return {
        "energy": float(path.energy),
        "energy_by_identity": float(identity[-1]),
        "energy_lower_bound": float(least),
        "energy_upper_bound": float(least / chi.min()),
        "energy_upper_bound_by_chi_star": float(least / path.chi_star),
    }


def moment_steering(path: Any, target: MultivariateNormal, config: Config, ax: Axes) -> dict:
    """Drive three clusters that have the source's moments by u = K(t) x + η(t)."""
    cloud = datasets.mixture_samples(min(config.particles, 1500))[0]
    cloud = (cloud - cloud.mean(0)) @ torch.linalg.cholesky(cloud.T.cov()).inverse().T
    cloud = (path.means[0] + cloud @ torch.linalg.cholesky(path.covariances[0]).T).numpy()

    def velocity(t: float, x: np.ndarray) -> np.ndarray:
        matrix, offset = (each.numpy() for each in path.feedback(t))
        return (x.reshape(-1, 2) @ matrix.T + offset).ravel()

    span = 0, 1 - config.time_left
    final = solve_ivp(velocity, span, cloud.ravel(), rtol=1e-7, atol=1e-7).y[:, -1].reshape(-1, 2)
    for points, color in [(cloud, "#2a78b5"), (final, "#d9480f")]:
        ax.scatter(*points.T, s=3, color=color, linewidths=0)
    circle = np.vstack([HALF_CIRCLE, -HALF_CIRCLE, HALF_CIRCLE[:1]])
    for k in np.linspace(0, config.steps, 5).round().astype(int):
        ellipse = (
            path.means[k].numpy() + 2 * circle @ np.linalg.cholesky(path.covariances[k].numpy()).T
        )
        ax.plot(*ellipse.T, color="0.3", linewidth=0.8)
    ax.set(title="The same feedback on three clusters", aspect="equal")
    return {
        "cloud_mean_gap": np.abs(final.mean(0) - target.mean.numpy()).max(),
        "cloud_covariance_gap": np.abs(np.cov(final.T) - target.covariance_matrix.numpy()).max(),
    }


def gap_to_scipy(path: Any, source: MultivariateNormal, target: MultivariateNormal) -> float:
    """Equation (15) under 1/(1−t), solved again by SciPy in the time s = −log(1−t)."""
    theta = HALF_CIRCLE
    wanted = (theta @ target.covariance_matrix.numpy() * theta).sum(1)

    def rate(s: float, flat: np.ndarray) -> np.ndarray:
        sigma = flat.reshape(2, 2)
        alpha = np.sqrt(wanted / (theta @ sigma * theta).sum(1))
        h = theta.T * alpha @ theta / len(theta) - np.eye(2) / 2
        return (h @ sigma + sigma @ h).ravel()

    s = -np.log1p(-path.times.numpy())
    start = source.covariance_matrix.numpy().ravel()
    solved = solve_ivp(rate, (0, s[-1]), start, t_eval=s, rtol=1e-10, atol=1e-12).y
    return np.abs(solved.T.reshape(-1, 2, 2) - path.covariances.numpy()).max()


def gap_to_particles(
    path: Any, source: MultivariateNormal, target: MultivariateNormal, config: Config
) -> dict:
    discrepancy = ts.SlicedDiscrepancy(torch.from_numpy(HALF_CIRCLE[::4]))
    controller = ts.SlicedControllerLayer(discrepancy, ts.gains.LinearDecay())
    swarm = ts.IntegratorRollout(controller, config.steps)(
        source.sample((config.particles,)), target
    )
    covariances = torch.stack([x.T.cov() for x in swarm.states])
    return {
        "particle_mean_gap": float((swarm.states.mean(1) - path.means).abs().max()),
        "particle_covariance_gap": float((covariances - path.covariances).abs().max()),
        "particle_energy": float(swarm.energy),
    }


if __name__ == "__main__":
    main(__file__)
