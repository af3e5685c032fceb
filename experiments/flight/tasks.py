"""One function for each table of the results."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import torch

import torchslice as ts
from experiments.flight import courses, picture
from experiments.flight.courses import STEP, Course
from experiments.flight.flights import Disturbances, Flight, fly_point_masses, worst_of
from experiments.flight.quadrotors import dryden_winds, fly_quadrotors
from experiments.runner import print_table


@dataclass(frozen=True)
class Config:
    tasks: list[str]
    overtime: float
    drones: int
    flights: int
    untracked_flights: int
    disturbances: Disturbances
    upsets: list[float]
    upset_times: list[float]
    upset_draws: int
    quadrotors: int
    vehicles: list[str]
    quadrotor_flights: int
    slower_tracking: float
    wind: list[float]
    turbulence: float
    seed: int


def disturbed(config: Config, out: Path) -> list[dict]:
    path, rows = (course := courses.crossing(config.drones)).steer(), []
    planned, duration = path.states[..., :3].numpy(), course.horizon + config.overtime
    for tracking, count in ("auto", config.flights), (None, config.untracked_flights):
        policy = path.policy(tracking)
        for late in "input", "reading":
            disturbances, flights = replace(config.disturbances, late=late), []
            for seed in range(config.seed, config.seed + count):
                policy.reset()
                positions = fly_point_masses(course.starts, policy, duration, disturbances, seed)
                flights.append(Flight.of(course, planned, positions))
            rows.append({"late": late} | _judged(course, policy, tracking, flights))
    print_table(rows)
    return rows


def _judged(
    course: Course, policy: Callable, tracking: float | str | None, flights: list[Flight]
) -> dict:
    """A policy that does not track ends at the horizon, so its fall after that is not counted."""
    if tracking is None:
        flights = [each.until(course.horizon) for each in flights]
    chosen = policy.tracking if tracking else None
    return {"tracking": str(tracking), "tracking_time": chosen} | worst_of(flights)


def replanning(config: Config, out: Path) -> dict:
    course, random = courses.crossing(config.drones), np.random.default_rng(config.seed)
    path = course.steer()
    _replanned(course, path, config.upset_times[0], max(config.upsets), random)  # loads the kernels
    fresh = np.median([_timed(course.steer)[1] for _ in range(config.upset_draws)], 0)
    print_table([fresh_row := {"fresh_seconds": fresh[0], "fresh_CPU_seconds": fresh[1]}])
    rows, each = [], []
    for upset in config.upsets:
        times = config.upset_times * config.upset_draws
        trials = [_replanned(course, path, t, upset, random) for t in times]
        wall, cpu = (np.array([trial["seconds"] for trial in trials]) / fresh).T
        waits = [trial["led_out_in"] for trial in trials]
        rows.append(
            {
                "upset": upset,
                "replans": len(trials),
                "median_time": np.median(wall),
                "worst_time": wall.max(),
                "median_CPU_time": np.median(cpu),
                "worst_CPU_time": cpu.max(),
                "start_broken": sum(trial["depth_at_start"] > 0 for trial in trials),
                "worst_depth_at_start": max(trial["depth_at_start"] for trial in trials),
                "worst_deeper_by": max(trial["deeper_by"] for trial in trials),
                "keep_the_thrust": sum(trial["keeps_thrust"] for trial in trials),
                "wrongly_called_feasible": sum(trial["wrongly_feasible"] for trial in trials),
                "median_led_out_in": np.median(waits),
                "worst_led_out_in": max(waits),
                "worst_miss": max(trial["miss"] for trial in trials),
            }
        )
        each += trials
    print_table(rows)
    return fresh_row | {"upsets": rows, "each": each}


def _replanned(
    course: Course, path: ts.Trajectory, t: float, upset: float, random: np.random.Generator
) -> dict:
    """`upset` is the deviation of each position, and twice that of each velocity."""
    x = path.states[round(t / STEP)].numpy()
    x = x + upset * random.normal(size=x.shape) * np.repeat([1, 0.5], 3)
    with warnings.catch_warnings(action="ignore"):  # of the broken starts, which the table counts
        later, seconds = _timed(partial(path.replan, t, x))
    slacks = course.slacks(later.states.numpy(), later.controls.numpy())
    # The input is the planner's choice, so a start is no excuse for breaking its limit.
    thrust, others = slacks.pop("thrust").min(), np.concatenate([*slacks.values()], 1)
    least, broken_steps = others.min(0), np.flatnonzero(others.min(1) < 0)
    return {
        "upset": upset,
        "time": t,
        "seconds": seconds,
        "depth_at_start": max(-others[0].min(), 0.0),
        "deeper_by": max((others[0].clip(max=0) - least).max(), 0.0),
        "keeps_thrust": bool(thrust >= 0),
        "led_out_in": STEP * (broken_steps[-1] + 1) if len(broken_steps) else 0.0,
        "wrongly_feasible": bool(later.feasible and min(least.min(), thrust) < 0),
        "miss": float((later.final - path.final).abs().max()),
    }


def _timed(plan: Callable[[], ts.Trajectory]) -> tuple[ts.Trajectory, tuple[float, float]]:
    """The plan, and its wall and CPU seconds."""
    wall, cpu = time.perf_counter(), time.process_time()
    return plan(), (time.perf_counter() - wall, time.process_time() - cpu)


def quadrotors(config: Config, out: Path) -> list[dict]:
    if not find_spec("rotorpy"):
        print("The quadrotors need RotorPy, from the bench extra.\n")
        return []
    path, rows = (course := courses.show(config.quadrotors)).steer(), []
    planned, count = path.states[..., :3].numpy(), config.quadrotor_flights
    steps = round((course.horizon + config.overtime) / STEP)
    draw = partial(dryden_winds, config.wind, config.turbulence, steps, config.quadrotors)
    cases = list(product(config.vehicles, ["auto", config.slower_tracking, None]))
    # Every case meets the same winds.
    winds = torch.stack([draw() for _ in range(count)], 1).repeat(1, len(cases), 1, 1)
    vehicles = [vehicle for vehicle, _ in cases for _ in range(count)]
    policies = [path.policy(tracking) for _, tracking in cases for _ in range(count)]
    positions, flown = fly_quadrotors(course.starts, policies, vehicles, winds), {}
    for k, (vehicle, tracking) in enumerate(cases):
        flights = [Flight.of(course, planned, x) for x in positions[k * count : (k + 1) * count]]
        rows.append({"vehicle": vehicle} | _judged(course, policies[k * count], tracking, flights))
        flown[vehicle, tracking] = flights
    shown = (flown[config.vehicles[0], tracking] for tracking in ("auto", None))
    picture.draw(course, planned, *shown, out / "flight.png")
    print_table(rows)
    return rows


TASKS = {task.__name__: task for task in (disturbed, replanning, quadrotors)}
