"""What an export returns."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Export:
    """The verdict on the files that were written, which may differ from the plan's.

    Attributes:
        feasible: Whether they keep every constraint at all times. It is None if none is seen to be
            broken, but some could not be checked.
        margins: Each constraint's least slack, from below; NaN if it could not be checked.
        infeasibility: What the warning said, if they are not feasible.
        deviation: The greatest distance of a drone from its planned position.
        pieces: For Crazyswarm, the pieces in each file.
        fits_memory: For Crazyswarm, whether a drone can store that many.
        rate: For Skybrush, the samples in a second.
    """

    feasible: bool | None
    margins: tuple[float, ...]
    infeasibility: str | None
    deviation: float
    pieces: int | None = None
    fits_memory: bool | None = None
    rate: float | None = None
