"""A map file in, constraints out."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchslice.files.output import PathLike

if TYPE_CHECKING:
    from torchslice.constraints import Constraint

_ROS_SUFFIXES = (".yaml", ".yml")


def read_map(
    path: PathLike,
    states: Any = (0, 1),
    *,
    clearance: float = 0.0,
    unknown: str = "wall",
    cell: float | None = None,
) -> list[Constraint]:
    """Read a ROS map or a MovingAI map, as `[Obstacle.grid(...), Bounds(...)]` for `constraints=`.

    Args:
        path: The `.yaml` file of a ROS map, or a MovingAI `.map` file.
        states: The two states that are the map's x and y.
        clearance: How far to keep from the walls and from the map's edge, such as a robot's radius.
        unknown: Whether a ROS map's unknown cells are each a "wall", or "free".
        cell: The side of a MovingAI map's cell, 1 by default. A ROS map gives its own.
    """
    # These load torch and the image codecs, which a command's --help does without.
    from torchslice._core.checks import check_choice, check_positive
    from torchslice.constraints import Bounds, Obstacle
    from torchslice.files.maps import movingai, ros

    path, clearance = Path(path), check_positive(clearance, "clearance", or_zero=True)
    check_choice(unknown, "unknown", ("wall", "free"))
    if path.suffix.lower() in _ROS_SUFFIXES:
        if cell is not None:
            raise ValueError(f"{path} gives its own resolution; leave out `cell`")
        walls, cell, low = ros.read_grid(path, unknown)
    elif path.name.lower().endswith((".map", ".map.gz")):
        if unknown != "wall":
            raise ValueError(
                f"{path} is a MovingAI map, with no unknown cells; leave out `unknown`"
            )
        cell = 1.0 if cell is None else check_positive(cell, "cell")
        walls, low = movingai.read_walls(path), (0.0, 0.0)
    else:
        raise ValueError(
            f"{path} must end in .yaml, for a ROS map, or in .map, for a MovingAI map. "
            "For a ROS map's picture, give the .yaml file that names it"
        )
    if walls.all():
        raise ValueError(f"{path} has no free cell that a robot could stand in")
    if 2 * clearance >= (width := cell * min(walls.shape)):
        raise ValueError(
            f"{path} is only {width:g} wide, which a clearance of {clearance:g} fills; "
            "give the clearance in the map's units"
        )
    high = [start + cell * count for start, count in zip(low, walls.shape, strict=True)]
    states = (0, 1) if states is None else states
    return [
        Obstacle.grid(walls, cell, states, origin=low, clearance=clearance),
        Bounds([side + clearance for side in low], [side - clearance for side in high], states),
    ]


def files_of(path: Path) -> list[Path]:
    """The map's file, and the picture that it names."""
    from torchslice.files.maps import ros

    return [path, ros.read_metadata(path).image] if path.suffix.lower() in _ROS_SUFFIXES else [path]
