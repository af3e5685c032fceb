"""The nonlinear solver beside IPOPT: its energies on the textbook problems, and its speed."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from experiments.plants import references
from experiments.plants.ipopt import Ipopt
from experiments.plants.textbook import DEVELOPED, HELD_OUT, Trip
from experiments.runner import print_table

_GUESSES = 6  # of IPOPT, for each reference
_CROWD, _CHECKED = 50, 2  # the particles of a crowd, and how many of them IPOPT also solves
_LOOPED = 50  # IPOPT's loop is timed on so many of a batch, and scaled to the whole
_ALONE = list(DEVELOPED)[:7]
_BATCHED = "parking", "U-turn", "planar quadrotor"


def _has_casadi() -> bool:
    if find_spec("casadi") is None:
        print("Skipped the comparison with IPOPT, which needs casadi.")
    return find_spec("casadi") is not None


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def _energies(trip: Trip, starts: np.ndarray) -> np.ndarray:
    """Each particle's, or infinity for all unless the whole plan arrives within its limits."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = trip.steer(starts)
    return references.energies(path) + (0 if path.converged and path.feasible else np.inf)


def _ratio(ours: np.ndarray, theirs: np.ndarray) -> float | str:
    if np.isinf(ours).any():
        return "failed"
    return "IPOPT failed" if np.isinf(theirs).all() else round(float((ours / theirs).max()), 3)


def textbook(config: Any, out: Path) -> list[dict]:
    if not _has_casadi():
        return []
    rows = []
    for name, trip in (HELD_OUT | DEVELOPED).items():
        starts, ipopt, (other, unit) = trip.crowd(_CROWD), Ipopt(trip), trip.in_other_units()
        least = np.array([ipopt.energy(start, guesses=_GUESSES) for start in starts[:_CHECKED]])
        row = {
            "problem": name,
            "held_out": name in HELD_OUT,
            "ipopt": least[0],
            "alone": _ratio(_energies(trip, starts[:1]), least[:1]),
            "other_units": _ratio(_energies(other, other.crowd(1)) / unit, least[:1]),
            "crowd": _ratio(_energies(trip, starts)[:_CHECKED], least),
        }
        print(*row.values(), sep=", ", flush=True)
        rows.append(row)
    print_table(rows)
    return rows


def speed(config: Any, out: Path) -> list[dict]:
    if not _has_casadi():
        return []
    DEVELOPED["unicycle"].steer(DEVELOPED["unicycle"].crowd(1))  # imports
    rows = []
    for name, count in [
        *((each, 1) for each in _ALONE),
        *((each, config.particles) for each in _BATCHED),
    ]:
        trip = DEVELOPED[name]
        starts, ipopt = trip.crowd(count), Ipopt(trip)
        ipopt.energy(trip.start)  # loads the solver
        path, ours = _timed(trip.steer, starts)
        least, theirs = _timed(np.apply_along_axis, ipopt.energy, 1, starts[:_LOOPED])
        theirs *= count / len(least)
        rows.append(
            {
                "problem": name,
                "particles": count,
                "arrived": path.converged and path.feasible,
                "seconds": ours,
                "ipopt_seconds": theirs,
                "time_over_ipopt": ours / theirs,
                "energy_over_ipopt": _ratio(references.energies(path)[:_LOOPED], least),
            }
        )
    print_table(rows)
    return rows
