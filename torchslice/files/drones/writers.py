"""A plan in, the drones' files out. What loads torch is imported late, for a command's --help."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torchslice.files.drones.export import Export
from torchslice.files.output import PathLike

if TYPE_CHECKING:
    from torchslice.rollouts.trajectory import Trajectory


def write_crazyswarm(
    path: Trajectory,
    folder: PathLike,
    *,
    positions: Any = None,
    height: float | None = None,
    pieces: int | None = None,
    tolerance: float = 0.01,
) -> Export:
    """Write a CSV file of polynomial pieces for each drone, and check the constraints on them.

    Args:
        path: The trajectory of `ts.steer` or of `replan`, in metres and seconds.
        folder: It receives `drone_000.csv` for particle 0, and so on.
        positions: The states that are x, y and z. By default they are the first three, or the
            first two if the plant has two inputs.
        height: The z at which to fly a plan that has only x and y.
        pieces: The most pieces in a file. By default they are at most the 31 that a drone stores,
            unless it takes more to keep the constraints and the tolerance; a warning then says so.
        tolerance: How far a drone may be from its planned position.

    Returns:
        The verdict on the files: `feasible`, `margins`, `infeasibility`, `deviation`, `pieces` and
            `fits_memory`.
    """
    from torchslice.constraints.gauge import own_gradients
    from torchslice.files.drones import crazyswarm
    from torchslice.files.drones.flight import Flight

    with own_gradients():
        return crazyswarm.write(Flight(path, positions, height, tolerance), folder, pieces)


def write_skybrush(
    path: Trajectory,
    file: PathLike,
    *,
    positions: Any = None,
    height: float | None = None,
    rate: float | None = None,
    tolerance: float = 0.05,
) -> Export:
    """Write a zip with a CSV file of timed positions for each drone, and check the constraints.

    Args:
        path: The trajectory of `ts.steer` or of `replan`, in metres and seconds.
        file: It must end in `.zip`.
        positions: As for `write_crazyswarm`.
        height: Likewise.
        rate: The samples in a second. By default it is the least of 5, 10, 25 and 50 that keeps
            the constraints and the tolerance.
        tolerance: How far a drone may be from its planned position.

    Returns:
        The verdict on the files: `feasible`, `margins`, `infeasibility`, `deviation` and `rate`.
    """
    from torchslice.constraints.gauge import own_gradients
    from torchslice.files.drones import skybrush
    from torchslice.files.drones.flight import Flight

    with own_gradients():
        return skybrush.write(Flight(path, positions, height, tolerance), file, rate)
