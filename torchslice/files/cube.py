"""The .cube format of 3-D look-up tables, which video editors read."""

from __future__ import annotations

from pathlib import Path

import numpy as np


def write_cube(path: Path, table: np.ndarray) -> None:
    """Write `table` (3, S, S, S), indexed [channel, blue, green, red] as the format orders it."""
    if path.suffix.lower() != ".cube":
        raise ValueError(f"the look-up table must end in .cube, got {path.name}")
    header = f'TITLE "torchslice, sRGB to sRGB"\nLUT_3D_SIZE {table.shape[1]}'
    np.savetxt(path, table.reshape(3, -1).T, fmt="%.6f", header=header, comments="")
