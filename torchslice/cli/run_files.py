"""The files that `steer` and `demo` write."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from torchslice._core.versions import RUN
from torchslice.rollouts.trajectory import Trajectory

OUTPUTS = ["trajectory.npz", "final.csv", "summary.json", "steering.png"]
ASSIGNMENT = "assignment.csv"


def save(
    folder: Path,
    path: Trajectory,
    summary: dict[str, Any],
    names: list[str] | None,
    target_rows: np.ndarray | None = None,
) -> None:
    """Write trajectory.npz and summary.json. `target_rows` are those of its file that were read."""
    tensors = {"times": path.times, "states": path.states, "controls": path.controls}
    if path.weights is not None:
        tensors["weights"] = path.weights
    if path.arrived is not None:
        tensors["arrived"] = path.arrived
    arrays: dict[str, Any] = {key: tensor.numpy(force=True) for key, tensor in tensors.items()}
    if path.assignment is not None:
        taken = path.assignment.numpy(force=True)
        arrays["assignment"] = taken if target_rows is None else _file_rows(taken, target_rows)
    if names:
        arrays["columns"] = np.array(names)
    np.savez(folder / "trajectory.npz", version=RUN.version, **arrays)
    text = json.dumps(
        {"version": RUN.version, **summary, "columns": names}, indent=2, allow_nan=False
    )
    (folder / "summary.json").write_text(text + "\n")


def _file_rows(assignment: np.ndarray, target_rows: np.ndarray) -> np.ndarray:
    """A spare has no row, and keeps its −1."""
    return np.where(assignment < 0, -1, target_rows[assignment])


def save_assignment(
    folder: Path, path: Trajectory, source_rows: np.ndarray, target_rows: np.ndarray
) -> None:
    """Rows of both files, counted from 1. With no landing it is empty, to replace an old one."""
    lines = ["source_row,target_row"]
    if path.assignment is not None:
        taken = _file_rows(path.assignment.numpy(force=True), target_rows)
        cells = (row or "" for row in (taken + 1).tolist())
        lines += map("{},{}".format, (source_rows + 1).tolist(), cells)
    (folder / ASSIGNMENT).write_text("\n".join(lines) + "\n")
