"""What a plan's input really does, found with SciPy alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree

import torchslice as ts
from experiments.constraints.scenes import Scene


@dataclass(frozen=True)
class Replay:
    """`slack` is the least of any constraint, and `miss` the furthest that a goal is left."""

    slack: float
    miss: float
    energy: float
    lengths: np.ndarray


def replay(scene: Scene, path: ts.Trajectory, samples: int) -> Replay:
    (count, d), horizon = scene.starts.shape, scene.horizon

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        u = path.control(min(t, horizon)).numpy()
        return np.r_[flat[count * d : -1], u.ravel(), np.square(u).sum() / count]

    state = np.r_[scene.starts.ravel(), np.zeros(count * d * (scene.order - 1) + 1)]
    slack, lengths, before = np.inf, np.zeros(count), scene.starts
    for times in np.array_split(np.linspace(0, horizon, samples), 1 + samples * count // 500_000):
        start = max(0.0, times[0] - horizon / (samples - 1))
        states = solve_ivp(
            slope, (start, times[-1]), state, t_eval=times, rtol=1e-10, atol=1e-10
        ).y.T
        for t, state in zip(times, states, strict=True):
            positions, *velocities = state[:-1].reshape(scene.order, count, d)
            slack = min(slack, least_slack(scene, positions, *velocities, path.control(t).numpy()))
            lengths, before = lengths + np.linalg.norm(positions - before, axis=1), positions
    misses = KDTree(positions).query(scene.goals)[0]
    if scene.is_paired:
        misses = np.linalg.norm(positions - scene.goals, axis=1)
    miss = max(misses.max(), np.abs(velocities).max(initial=0))
    return Replay(float(slack), float(miss), float(state[-1]), lengths)


def least_slack(scene: Scene, positions: np.ndarray, *rates: np.ndarray) -> float:
    slacks = [wall(positions).min() for wall in scene.walls]
    for limit, rate in zip([scene.speed, scene.acceleration], rates, strict=False):
        slacks += [limit - np.linalg.norm(rate, axis=1).max()] if limit else []
    if scene.separation:
        slacks.append(KDTree(positions).query(positions, [2])[0].min() - scene.separation)
    return min(slacks)
