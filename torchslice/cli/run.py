"""Run a command's rollout, and measure it."""

from __future__ import annotations

import time
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from torchslice.cli.settings import Settings
from torchslice.laws.cloud import Cloud, as_shard
from torchslice.laws.targets import frames_of
from torchslice.rollouts.trajectory import Trajectory
from torchslice.slicing.unseen import unseen_distance

_MEASURED_DIRECTIONS = 128  # more make the reported distances steadier, and take longer


def roll_out(settings: Settings, source: Cloud, target: Any) -> tuple[Trajectory, dict[str, Any]]:
    """The trajectory, and what summary.json says of it."""
    count, dimension = source.points.shape
    settings.check_size(count, dimension, source.points.element_size())
    rollout = settings.build(dimension).to(source.points.device)
    start = time.perf_counter()
    with torch.no_grad():
        path = rollout(source, target)
    seconds = time.perf_counter() - start
    _, states, last, *_ = frames_of(target, dimension)[-1]
    last = as_shard(last, "target")
    ends = [source.with_points(points[:, list(states)]) for points in (source.points, path.final)]
    if path.assignment is not None and (is_placed := path.assignment >= 0).logical_not().any():
        ends = [
            Cloud(each.points[is_placed]) for each in ends
        ]  # Spares have no part in the target.
    initial, final = distances(ends, last, settings.seed)
    (energy,) = _finite([float(path.energy)])
    planned = path.converged is not None
    return path, {
        "torchslice": version("torchslice"),
        "initial_distance": initial,
        "final_distance": final,
        "energy": energy,
        "seconds": seconds,
        "converged": bool(path.converged) if planned else None,
        "landed": path.assignment is not None,
        "iterations": path.iterations,
        "coordinate_errors": None
        if path.coordinate_errors is None
        else path.coordinate_errors.tolist(),
        "local_optimum": path.local_optimum,
        "not_arrived": None if path.arrived is None else int((~path.arrived).sum()),
        "feasible": path.feasible,
        "margins": _margins(path),
        "infeasibility": path.infeasibility,
        "source_points": count,
        "target_points": len(last.points),
        "dimension": dimension,
        "config": {
            k: v for k, v in asdict(settings).items() if v not in (None, {}, []) and k != "path"
        },
    }


def _margins(path: Trajectory) -> list[dict[str, Any]]:
    """Each constraint's margin. An infinite one, which JSON cannot hold, becomes None."""
    margins = [] if path.margins is None else path.margins.tolist()
    return [
        {"constraint": repr(constraint), "margin": margin if np.isfinite(margin) else None}
        for constraint, margin in zip(path.constraints, margins, strict=True)
    ]


def distances(clouds: list[Cloud], target: Cloud, seed: int) -> list[float]:
    """Sliced distances to the target, all on one set of directions that the run never saw."""
    dimension = target.points.shape[-1]
    count = -(-_MEASURED_DIRECTIONS // dimension) * dimension
    return _finite(
        [float(unseen_distance(each, target, count, seed ^ 0x5EED5EED)) for each in clouds]
    )


def _finite(figures: list[float]) -> list[float]:
    if not np.isfinite(figures).all():
        raise ValueError("the distance or the energy overflowed; rescale the points or the system")
    return figures
