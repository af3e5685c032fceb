"""The `.map` files of the MovingAI path-finding benchmarks (Sturtevant, 2012).

The lines `type octile`, `height H`, `width W` and `map` are followed by H rows of W characters.
In the benchmarks' scenarios, x is the column and y is the row counted from the top.
"""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from torchslice.constraints.grid import MAX_CELLS, check_cell_count
from torchslice.files.text import read_text

# Swamp (S) can be entered from the ground (. and G), but water (W) and trees (T) cannot.
_FREE, _WALLS = ".GS", "@OTW"
_STRANGER = re.compile(f"[^{re.escape(_FREE + _WALLS)}]")
_MOST_BYTES = 8 * MAX_CELLS[2]  # room for the largest grid in any encoding


def read_walls(path: Path) -> np.ndarray:
    """Cell [x, y] is character x of row y, as in a scenario."""
    numbered = enumerate(map(str.strip, read_text(path, _MOST_BYTES).split("\n")), 1)
    lines = ((number, line) for number, line in numbered if line)
    header: dict[str, int] = {}
    for number, line in lines:
        key, *values = line.lower().split()
        if key == "map" and len(header) == 2:
            break
        if key in ("height", "width") and re.fullmatch("0*[1-9][0-9]{0,8}", " ".join(values)):
            header[key] = int(values[0])
        elif (key, values) != ("type", ["octile"]):
            raise ValueError(
                f"{path}, line {number}: a MovingAI map starts with the lines `type octile`, "
                f"`height H`, `width W` and `map`, got {line[:40]!r}"
            )
    else:
        raise ValueError(f"{path} ends before the line `map`, so it is cut short")
    width, height, rows = header["width"], header["height"], list(lines)
    check_cell_count((width, height), str(path))
    for number, row in rows:
        if stranger := _STRANGER.search(row):
            raise ValueError(
                f"{path}, line {number}: {stranger[0]!r} is no terrain; write one of {_FREE} for "
                f"a free cell, or one of {_WALLS} for a wall"
            )
        if len(row) != width:
            raise ValueError(f"{path}, line {number}: {len(row)} cells, but the width is {width}")
    if len(rows) != height:
        raise ValueError(f"{path} has {len(rows)} rows, but its height is {height}")
    cells = np.frombuffer("".join(row for _, row in rows).encode(), np.uint8)
    return np.isin(cells, list(_WALLS.encode())).reshape(height, width).T
