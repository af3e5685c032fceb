"""The safety filter beside ORCA (pyrvo): safety and arrival on a circle, and the time of a step."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import torch
from scipy.spatial import KDTree

import torchslice as ts
from experiments import figures
from experiments.runner import main, print_table
from torchslice.constraints import InputLimit, Separation, StateLimit

SEPARATION, SPEED, ACCELERATION, TIMED_STEP, ARRIVED = 0.5, 2.0, 2.0, 0.1, 0.05
# From positions, velocities and goals to the next velocities and the seconds that they took.
Mover = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, float]]


@dataclass(frozen=True)
class Config:
    robots: int
    radii: list[float]
    steps: list[float]
    longest: float
    sides: list[int]
    timed_steps: int
    rounds: int
    seed: int


def run(config: Config, out: Path) -> dict:
    methods = ["filter, velocity", "filter, acceleration"] + ["ORCA"] * bool(find_spec("pyrvo"))
    angles = np.arange(config.robots) * 2 * np.pi / config.robots
    circle = np.c_[np.cos(angles), np.sin(angles)]
    figure, axes = figures.panels(1, len(methods) + 1, size=(3.2 * len(methods) + 3.6, 3.3))
    swaps, speeds = [], []
    for method, ax in zip(methods, axes, strict=False):
        verdicts = []
        for radius, step in product(config.radii, config.steps):
            starts = radius * circle
            places, _ = fly(method, starts, -starts, round(config.longest / step), step)
            verdicts.append(judged(places, -starts, step))
            if len(verdicts) == 1:
                ax.plot(places[..., 0], places[..., 1], linewidth=0.6)
        swaps.append({"method": method, **worst(verdicts)})
        title = f"{method}: least distance {verdicts[0]['least_distance']:.2f}"
        ax.set_title(title, fontsize="medium")
        ax.set_aspect("equal")
        ax.set_axis_off()
    for side in config.sides:
        # The robots of a square lattice head for each other's places, so most are held back.
        lattice = np.indices((side, side), float).reshape(2, -1).T
        goals = np.random.default_rng(config.seed).permutation(lattice)
        # The methods take turns, so that a slow spell of the machine falls on all alike.
        rounds = [
            [fly(method, lattice, goals, config.timed_steps, TIMED_STEP) for method in methods]
            for _ in range(config.rounds)
        ]
        for method, flights in zip(methods, zip(*rounds, strict=True), strict=True):
            seconds = float(np.median([times for _, times in flights]))
            row = {"method": method, "robots": side**2, "ms": 1e3 * seconds}
            speeds.append(row | {"least_distance": least_distance(flights[0][0])})
    for method in methods:
        points = [(row["robots"], row["ms"]) for row in speeds if row["method"] == method]
        axes[-1].loglog(*zip(*points, strict=True), "o-", label=method)
    axes[-1].set(xlabel="robots", ylabel="ms a step")
    axes[-1].legend(frameon=False, fontsize="small")
    figures.save(figure, out / "safety.png")
    print_table(swaps)
    print_table(speeds)
    return {"swaps": swaps, "speeds": speeds}


def fly(
    method: str, starts: np.ndarray, goals: np.ndarray, steps: int, step: float
) -> tuple[np.ndarray, list]:
    """The positions at the ends and the middle of each step, and each step's seconds."""
    order = 2 if method == "filter, acceleration" else 1
    mover = orca(starts, step) if method == "ORCA" else filtered(order, step)
    places, velocities, times = [starts], np.zeros_like(starts), []
    while len(times) < steps and np.linalg.norm(goals - places[-1], axis=1).max() > ARRIVED:
        following, seconds = mover(places[-1], velocities, goals)
        first = velocities if order == 2 else following
        here, change = places[-1], following - first
        places += [here + step * (s * first + s * s / 2 * change) for s in (0.5, 1.0)]
        velocities = following
        times.append(seconds)
    return np.array(places), times


def filtered(order: int, step: float) -> Mover:
    """A proportional or proportional-derivative controller, behind the filter."""
    limits = [InputLimit(ACCELERATION), StateLimit(SPEED, [2, 3])]
    safe = ts.SafetyFilter(
        ts.LinearSystem.integrator_chain(order, 2),
        [Separation(SEPARATION, [0, 1]), *(limits if order == 2 else [InputLimit(SPEED)])],
        backend="numba",
    )

    def move(p: np.ndarray, v: np.ndarray, goals: np.ndarray) -> tuple[np.ndarray, float]:
        x, u = (np.c_[p, v], goals - p - 2 * v) if order == 2 else (p, goals - p)
        began = time.perf_counter()
        u = safe(0.0, torch.from_numpy(x), torch.from_numpy(u), step=step).numpy()
        return (v + step * u if order == 2 else u), time.perf_counter() - began

    return move


def orca(starts: np.ndarray, step: float) -> Mover:
    """The same proportional controller behind ORCA. Only its own step is timed, not the binding."""
    import pyrvo

    sight, neighbours, horizon = 3.0, 10, 1.0
    simulator = pyrvo.RVOSimulator(step, sight, neighbours, horizon, horizon, SEPARATION / 2, SPEED)
    for start in starts.tolist():
        simulator.add_agent(start)
    random = np.random.default_rng(0)

    def move(p: np.ndarray, v: np.ndarray, goals: np.ndarray) -> tuple[np.ndarray, float]:
        wishes = (goals - p) / (np.linalg.norm(goals - p, axis=1, keepdims=True) / SPEED).clip(1)
        # A little noise breaks symmetric deadlocks.
        for index, wish in enumerate((wishes + 0.02 * random.normal(size=p.shape)).tolist()):
            simulator.set_agent_pref_velocity(index, wish)
        began = time.perf_counter()
        simulator.do_step()
        seconds = time.perf_counter() - began
        moved = np.array([simulator.get_agent_position(i).to_tuple() for i in range(len(p))])
        return (moved - p) / step, seconds

    return move


def judged(places: np.ndarray, goals: np.ndarray, step: float) -> dict:
    return {
        "arrived": int((np.linalg.norm(goals - places[-1], axis=1) <= ARRIVED).sum()),
        "travel_time": (len(places) - 1) / 2 * step,
        "least_distance": least_distance(places),
    }


def worst(verdicts: list[dict]) -> dict:
    picks = {"arrived": min, "travel_time": max, "least_distance": min}
    return {name: pick(each[name] for each in verdicts) for name, pick in picks.items()}


def least_distance(places: np.ndarray) -> float:
    return float(min(KDTree(each).query(each, [2])[0].min() for each in places))


if __name__ == "__main__":
    main(__file__)
