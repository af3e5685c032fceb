"""Time and memory against the number of particles: a whole sliced run, and one exact map."""

from __future__ import annotations

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import torch

import torchslice as ts
from experiments import datasets, figures
from experiments.colors import paper_rollout
from experiments.runner import main, print_table

LABELS = {"sliced": "a whole sliced run", "exact": "one exact map (POT)"}


@dataclass(frozen=True)
class Config:
    sliced_sizes: list[int]
    exact_sizes: list[int]
    steps: int
    directions: int
    repeats: int
    seed: int


def run(config: Config, out: Path) -> dict:
    jobs = [("sliced", size) for size in config.sliced_sizes]
    jobs += [("exact", size) for size in config.exact_sizes]
    # Peak memory never falls within a process, so each measurement gets a fresh one.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["experiments.colors", "numba", "ot"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = [pool.submit(measure, *job, config).result() for job in jobs]
    print_table(rows)
    draw(rows, out / "scaling.png")
    return {"threads": torch.get_num_threads(), "runs": rows}


def measure(method: str, size: int, config: Config) -> dict:
    """The least time of a few runs, and how far they raised the process's peak memory."""
    torch.manual_seed(config.seed)
    # Pixels are drawn with replacement and dithered, so that any size has distinct colours.
    source, target = (
        colors[torch.randint(len(colors), (size,))] + 0.002 * torch.randn(size, 3)
        for colors in (datasets.colors_of(datasets.photo(name)) for name in ("coffee", "rocket"))
    )
    system = datasets.paper_system()
    rollout = paper_rollout(system, config.directions, config.steps, keep="ends")

    def solve(count: int) -> None:
        if method == "sliced":
            rollout(source[:count], target[:count])
        else:
            ts.baselines.minimum_energy(source[:count], target[:count], system)

    solve(20)
    before, seconds = peak_megabytes(), []
    for _ in range(config.repeats):
        start = time.perf_counter()
        solve(size)
        seconds.append(time.perf_counter() - start)
    columns = config.directions if method == "sliced" else size
    return {
        "method": method,
        "particles": size,
        "seconds": min(seconds),
        "added_peak_MB": peak_megabytes() - before,
        "one_array_MB": 8 * size * columns / 1e6,
    }


def peak_megabytes() -> float:
    import resource  # not on Windows, where only this experiment is lost

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def draw(rows: list[dict], file: Path) -> None:
    figure, (seconds, memory) = figures.panels(1, 2, size=(9, 3.6))
    arrays = {"sliced": "projections, N × directions", "exact": "cost matrix, N × N"}
    for color, (method, label) in zip(["C0", "C3"], LABELS.items(), strict=True):
        data = {key: [row[key] for row in rows if row["method"] == method] for key in rows[0]}
        seconds.loglog("particles", "seconds", "o-", data=data, color=color, label=label)
        memory.loglog("particles", "one_array_MB", "--", data=data, c=color, label=arrays[method])
        memory.plot("particles", "added_peak_MB", "o", data=data, c=color, label="measured peak")
    memory.set_yscale("log", nonpositive="mask")
    for ax, unit in [(seconds, "seconds"), (memory, "MB")]:
        ax.set(xlabel="particles, N", ylabel=unit)
        ax.grid(alpha=0.25)
        ax.legend(frameon=False, fontsize="small")
    figures.save(figure, file)


if __name__ == "__main__":
    main(__file__)
