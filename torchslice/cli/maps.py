"""The constraints of a config that come from files: `grid` and `map`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchslice.files.config import Key, choice, list_of, number, positive, text
from torchslice.files.maps.reader import files_of, read_map

if TYPE_CHECKING:
    from torchslice.constraints import Constraint

GRID = {
    "picture": Key(text, "its file; a relative path starts at the config's folder"),
    "cell": Key(positive, "the side of a pixel (default: 1)"),
    "origin": Key(list_of(number), "where its lower left corner is (default: [0, 0])"),
    "walls": Key(choice("dark", "light"), "which pixels are walls (default: dark)"),
    "threshold": Key(positive, "the grey level between the two, below 1 (default: 0.5)"),
}
MAP = {
    "file": Key(text, "a .yaml or a .map file; a relative path starts at the config's folder"),
    "unknown": Key(choice("wall", "free"), "what a ROS map's unknown cells are (default: wall)"),
    "cell": Key(positive, "the side of a MovingAI map's cell (default: 1)"),
}


def locate_maps(entries: list[dict[str, Any]], folder: Path) -> None:
    """Make the paths in `entries` absolute, starting at `folder`."""
    for entry in entries:
        for kind, key in ("grid", "picture"), ("map", "file"):
            if kind in entry:
                entry[kind][key] = str((folder / entry[kind][key]).absolute())


def map_inputs(entries: list[dict[str, Any]]) -> list[Path]:
    """Every file that the entries read, so that no output replaces one."""
    pictures = [Path(entry["grid"]["picture"]) for entry in entries if "grid" in entry]
    maps = [Path(entry["map"]["file"]) for entry in entries if "map" in entry]
    return pictures + [file for each in maps for file in files_of(each)]


def build_grid(grid: dict[str, Any], **options: Any) -> Constraint:
    from torchslice.constraints import Obstacle
    from torchslice.files.maps.picture import read_walls

    walls = read_walls(grid["picture"], grid.get("walls", "dark"), grid.get("threshold"))
    placing = {key: grid[key] for key in ("cell", "origin") if key in grid}
    return Obstacle.grid(walls, **placing, **options)


def build_map(entry: dict[str, Any]) -> list[Constraint]:
    options = entry["map"] | {key: value for key, value in entry.items() if key != "map"}
    return read_map(options.pop("file"), **options)
