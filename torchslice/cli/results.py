"""Run a rollout, measure it, and store it: what `steer` and `demo` share."""

from __future__ import annotations

import json
import time
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchslice.cli.settings import Settings
from torchslice.cloud import Cloud
from torchslice.directions import frames
from torchslice.discrepancy import SlicedDiscrepancy
from torchslice.rollouts.trajectory import Trajectory

FORMAT_VERSION = 1
OUTPUTS = ["trajectory.npz", "final.csv", "summary.json", "steering.png"]
_MEASURED_DIRECTIONS = 128


def roll_out(settings: Settings, source: Cloud, target: Cloud) -> tuple[Trajectory, dict[str, Any]]:
    """The trajectory, and what summary.json says of it."""
    count, dimension = source.points.shape
    settings.check_size(count, dimension, source.points.element_size())
    rollout = settings.build(dimension)
    start = time.perf_counter()
    with torch.no_grad():
        path = rollout(source, target)
    seconds = time.perf_counter() - start
    initial, final = distances([source, Cloud(path.final, source.weights)], target, settings.seed)
    (energy,) = _finite([float(path.energy)])
    planned = path.converged is not None
    return path, {
        "version": FORMAT_VERSION,
        "torchslice": version("torchslice"),
        "initial_distance": initial,
        "final_distance": final,
        "energy": energy,
        "seconds": seconds,
        "converged": bool(path.converged) if planned else None,
        "iterations": path.iterations,
        "coordinate_errors": None
        if path.coordinate_errors is None
        else path.coordinate_errors.tolist(),
        "source_points": count,
        "target_points": len(target.points),
        "dimension": dimension,
        "config": {k: v for k, v in asdict(settings).items() if v is not None and k != "path"},
    }


def distances(clouds: list[Cloud], target: Cloud, seed: int) -> list[float]:
    """Sliced distances to the target, all on one set of directions that the run never saw."""
    dimension = target.points.shape[-1]
    generator = torch.Generator().manual_seed(seed ^ 0x5EED5EED)
    whole_frames = -(-_MEASURED_DIRECTIONS // dimension) * dimension
    measure = SlicedDiscrepancy(frames(whole_frames, dimension, generator))
    with torch.no_grad():
        return _finite([float(measure(cloud, target).distance) for cloud in clouds])


def _finite(figures: list[float]) -> list[float]:
    if not np.isfinite(figures).all():
        raise ValueError("the distance or the energy overflowed; rescale the points or the system")
    return figures


def save(folder: Path, path: Trajectory, summary: dict[str, Any], names: list[str] | None) -> None:
    """Write trajectory.npz and summary.json."""
    tensors = {"times": path.times, "states": path.states, "controls": path.controls}
    if path.weights is not None:
        tensors["weights"] = path.weights
    arrays: dict[str, Any] = {key: tensor.numpy(force=True) for key, tensor in tensors.items()}
    if names:
        arrays["columns"] = np.array(names)
    np.savez(folder / "trajectory.npz", version=FORMAT_VERSION, **arrays)
    text = json.dumps({**summary, "columns": names}, indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n")


def report(summary: dict[str, Any], folder: Path) -> None:
    outcome = f"{summary['config']['rollout']}, {summary['config']['steps']} steps"
    if summary["converged"] is not None:
        verdict = "converged" if summary["converged"] else "DID NOT CONVERGE"
        outcome = f"planned, {verdict} by iteration {summary['iterations']}"
    print(f"rollout   {outcome}, {summary['seconds']:.1f} s")
    print(f"distance  {progress(summary['initial_distance'], summary['final_distance'])}")
    print(f"energy    {summary['energy']:.4g}")
    print(f"wrote     {folder}: {', '.join(OUTPUTS)}")


def progress(initial: float, final: float) -> str:
    left = f" ({100 * final / initial:.2f} % left)" if initial > 0 else ""
    return f"{initial:.4g} -> {final:.4g}{left}"
