"""Long drone shows: how time and memory grow with the keyframes.

A drone is a chain of three integrators, so its input is the jerk. The formations are a sphere, a
cube, a curtain and a cylinder in turn, each turned and shifted at random. Every plan is replayed
from its input alone.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.spatial import KDTree

import torchslice as ts
from experiments.runner import main, print_table
from experiments.scaling import peak_megabytes
from torchslice.constraints import Constraint, InputLimit, Separation, StateLimit

SEPARATION, SPEED, ACCELERATION, JERK = 1.0, 3.0, 1.0, 1.0


@dataclass(frozen=True)
class Show:
    drones: int
    keyframes: int
    stops: bool  # whether the drones come to rest in each formation, or pass through it


@dataclass(frozen=True)
class Config:
    shows: list[Show]
    leg_by_leg: Show  # the one of them that is also planned with a call for each leg
    warm_up: Show  # it loads the kernels
    replay_steps: int  # on each leg
    seed: int


def formation(kind: int, count: int, random: np.random.Generator) -> np.ndarray:
    """Its places are about 2 m apart."""
    if kind == 0:
        places = 0.7 * count**0.5 * ts.directions.fibonacci(count).double().numpy()
    elif kind == 1:
        places = 2.5 * np.indices([int(np.ceil(count ** (1 / 3)))] * 3).reshape(3, -1).T[:count]
    elif kind == 2:
        x, z = 2.0 * np.indices([int(np.ceil(count**0.5))] * 2).reshape(2, -1)[:, :count]
        places = np.c_[x, 2 * np.sin(x / 5), z]
    else:
        around = int(np.ceil((3 * count) ** 0.5))
        level, angle = np.divmod(np.arange(count), around)
        turn = np.exp(2j * np.pi * angle / around) * around / np.pi
        places = np.c_[turn.real, turn.imag, 2.0 * level]
    places = places - places.mean(0)
    ground = (places[:, 0] + 1j * places[:, 1]) * np.exp(2j * np.pi * random.random())
    return np.c_[ground.real, ground.imag, places[:, 2]] + [*random.uniform(-5, 5, 2), 0]


def rules() -> list[Constraint]:
    limits = StateLimit(SPEED, [3, 4, 5]), StateLimit(ACCELERATION, [6, 7, 8]), InputLimit(JERK)
    return [Separation(SEPARATION, [0, 1, 2]), *limits]


def script(show: Show, seed: int) -> tuple[list[np.ndarray], float]:
    """Each formation at rest, and the duration of a leg."""
    random = np.random.default_rng(seed)
    places = (formation(k % 4, show.drones, random) for k in range(show.keyframes + 1))
    return [np.pad(each, ((0, 0), (0, 6))) for each in places], 0.3 * show.drones**0.5 + 9


def steer(show: Show, seed: int) -> ts.Trajectory:
    (pads, *formations), leg = script(show, seed)
    targets = [each if show.stops else ts.Marginal(each[:, :3], [0, 1, 2]) for each in formations]
    frames = {leg * k: each for k, each in enumerate([*targets[:-1], formations[-1]], 1)}
    plant = ts.LinearSystem.integrator_chain(3, 3, leg * show.keyframes)
    return ts.steer(pads, ts.Keyframes(frames), plant, constraints=rules(), times=show.keyframes)


def steer_leg_by_leg(show: Show, seed: int) -> float:
    (x, *formations), leg = script(show, seed)
    plant, energy = ts.LinearSystem.integrator_chain(3, 3, leg), 0.0
    for each in formations:
        path = ts.steer(x, each, plant, constraints=rules(), times=1)
        x, energy = path.final.numpy(), energy + float(path.energy)
    return energy


def replay(show: Show, path: ts.Trajectory, config: Config) -> dict[str, float]:
    """The least slack, and the worst miss of a place, by Gauss's rule on every step."""
    (pads, *formations), leg = script(show, config.seed)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    (x, v, a), h, least, miss = np.hsplit(pads, 3), leg / config.replay_steps, np.inf, 0.0
    left = h * (1 - nodes) / 2
    for count, places in enumerate(formations):
        for t in count * leg + h * np.arange(1, config.replay_steps + 1):
            jerks = np.stack([path.control(t - each).numpy() for each in left])
            dx, dv, da = (
                np.tensordot(h / 2 * weights * k, jerks, 1) for k in (left**2 / 2, left, 1)
            )
            x, v, a = x + h * v + h**2 / 2 * a + dx, v + h * a + dv, a + da
            limits = zip((SPEED, ACCELERATION, JERK), (v, a, jerks), strict=True)
            slacks = [limit - np.linalg.norm(each, axis=-1).max() for limit, each in limits]
            least = min(least, *slacks, KDTree(x).query(x, [2])[0].min() - SEPARATION)
        miss = max(miss, KDTree(x).query(places[:, :3])[0].max())
    return {"least_slack": float(least), "worst_miss": float(miss)}


def run(config: Config, out: Path) -> list[dict]:
    steer(config.warm_up, config.seed)
    rows = []
    for show in config.shows:
        row, start = vars(show) | {"leg": script(show, config.seed)[1]}, time.perf_counter()
        with torch.no_grad():
            path = steer(show, config.seed)
        row |= {"seconds": time.perf_counter() - start, "peak_MB": peak_megabytes()}
        row |= {"energy": float(path.energy), "feasible": path.feasible}
        rows.append(row | replay(show, path, config))
        print_table(rows[-1:])
        if show == config.leg_by_leg:
            start = time.perf_counter()
            row = vars(show) | {
                "planned": "leg by leg",
                "energy": steer_leg_by_leg(show, config.seed),
            }
            rows.append(row | {"seconds": time.perf_counter() - start, "peak_MB": peak_megabytes()})
            print_table(rows[-1:])
    return rows


if __name__ == "__main__":
    main(__file__)
