"""One function for each table of the results."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

import torchslice as ts
from experiments import figures
from experiments.constraints.replay import replay
from experiments.constraints.scenes import Scene
from experiments.maps import grids
from experiments.runner import print_table

_DRIVES = {1: "velocity", 2: "acceleration"}
_WAREHOUSE = "warehouse-10-20-10-2-1.map"


@dataclass(frozen=True)
class Config:
    tasks: list[str]
    folder: str | None
    maze: int
    robots: list[int]
    circle: int
    scenario: int
    samples: int
    seed: int


def measured(scene: Scene, config: Config) -> tuple[ts.Trajectory, float, dict]:
    """The plan, its total length, and a row that says what the replay found."""
    start, before = time.perf_counter(), time.process_time()
    path = scene.steer(times=300)
    row = {"robots": len(scene.starts), "drive": _DRIVES[scene.order], "horizon": scene.horizon}
    row |= {"seconds": time.perf_counter() - start, "CPU_seconds": time.process_time() - before}
    found = replay(scene, path, config.samples)
    row |= {"feasible": path.feasible, "least_slack": found.slack, "worst_miss": found.miss}
    return path, float(found.lengths.sum()), row


def _files(config: Config, pattern: str) -> list[Path]:
    if config.folder is not None and not any(Path(config.folder).glob("*.map")):
        raise ValueError(f"{config.folder} has no .map file. Give the folder of the MovingAI maps.")
    return [] if config.folder is None else sorted(Path(config.folder).glob(pattern))


def unlabelled(config: Config, out: Path) -> list[dict]:
    """Any robot may take any goal: in a maze of our own, and on each map of the folder."""
    maps = {file.stem: grids.read(file) for file in _files(config, "*.map")}
    maps["one-wide maze"] = grids.maze(config.maze, config.seed)
    ts.steer(*np.random.default_rng(0).random((2, max(config.robots), 2)))  # loads the kernels
    columns = min(len(maps), 4)
    figure, axes = figures.panels(-(-len(maps) // columns), columns, size=(12, 6.4), squeeze=False)
    rows, shown = [], (config.robots[len(config.robots) // 2], 2)
    for (name, free), ax in zip(maps.items(), axes.flat, strict=False):
        for count in config.robots:
            ends = grids.random_cells(free, count, config.seed)
            four, eight = (grids.distances(free, *ends, diagonals=each) for each in (False, True))
            for order in _DRIVES:
                scene = grids.scene(free, *ends, order, grids.least_longest(four))
                path, length, row = measured(scene, config)
                row["over_4-connected"] = length / grids.least_total(four)
                row["over_8-connected"] = length / grids.least_total(eight)
                rows.append({"map": name} | row)
                if (count, order) == shown:
                    _draw(ax, name, path, free)
    for ax in axes.flat:
        ax.set_axis_off()
    figures.save(figure, out / "maps.png")
    print_table(rows)
    return rows


def paired(config: Config, out: Path) -> list[dict]:
    """Each robot has its own goal: across a circle, and in each scenario of the folder."""
    angles = 2 * np.pi * np.arange(config.circle) / config.circle
    radius = max(config.circle / 10, 1)
    ring = radius * np.c_[np.cos(angles), np.sin(angles)]
    circle = Scene(ring, -ring, 1, 8 * radius + 10, 0.5, 1.0, 1.0)
    cases = {"circle": (circle, 2 * radius * config.circle, None)}
    for file in _files(config, "*.scen"):
        fields = np.loadtxt(file, str, skiprows=1)[: config.scenario]
        free, cells = grids.read(file.parent / str(fields[0, 1])), fields[:, 4:8].astype(int)
        shortest = fields[:, 8].astype(float)
        scene = grids.scene(free, cells[:, :2], cells[:, 2:], 1, shortest.max())
        cases[file.stem] = scene, shortest.sum(), free
    figure, axes = figures.panels(1, len(cases), size=(4 * len(cases), 4.2), squeeze=False)
    rows = []
    for (name, ax), order in product(zip(cases, axes.flat, strict=True), _DRIVES):
        scene, shortest, free = cases[name]
        path, length, row = measured(replace(scene, order=order, is_paired=True), config)
        rows.append({"task": name} | row | {"over_shortest": length / shortest})
        if order == 2:
            _draw(ax, name, path, free)
    figures.save(figure, out / "paired.png")
    print_table(rows)
    return rows


def aisle(config: Config, out: Path) -> list[dict]:
    """One robot down an aisle of the warehouse, if the folder has that map."""
    rows = []
    for file in _files(config, _WAREHOUSE):
        ends = np.array([[[111, 37]], [[76, 19]]])
        scene = replace(grids.scene(grids.read(file), *ends, 2, 0, separation=None), horizon=306.0)
        rows.append(measured(scene, config)[2])
        print_table(rows)
    return rows


def _draw(ax, name: str, path: ts.Trajectory, free: np.ndarray | None) -> None:
    if free is not None:
        extent = 0, free.shape[0], 0, free.shape[1]
        ax.imshow(free.T, cmap="gray", vmin=-3, vmax=1, origin="lower", extent=extent)
    positions = path.states[..., :2].numpy()
    ax.plot(*positions.transpose(2, 0, 1), linewidth=0.8)
    ax.scatter(*positions[-1].T, s=3, color="black", zorder=3, linewidths=0)
    ax.set(title=name, aspect="equal")
    ax.set_axis_off()


TASKS = {task.__name__: task for task in (unlabelled, paired, aisle)}
