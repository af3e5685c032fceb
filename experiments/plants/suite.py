"""The nonlinear solver beside IPOPT: its energies on the textbook problems, and its speed."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from experiments.plants import references
from experiments.plants.ipopt import Ipopt
from experiments.plants.textbook import DEVELOPED, HELD_OUT, Trip
from experiments.runner import print_table

_GUESSES = 6  # of IPOPT, for each reference
_CLOSE = 1.05  # An energy above this multiple of IPOPT's counts as dearer.
_CROWD, _CHECKED = 50, 10  # the particles of a crowd, and how many of them IPOPT also solves
_LOOPED = 50  # IPOPT's loop is timed on so many of a batch, and scaled to the whole
_ALONE = list(DEVELOPED)[:7]
_BATCHED = "parking", "U-turn", "planar quadrotor"


def _has_casadi() -> bool:
    if find_spec("casadi") is None:
        print("Skipped the comparison with IPOPT, which needs casadi.")
    return find_spec("casadi") is not None


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def _energies(trip: Trip, count: int = 1) -> np.ndarray:
    """Each particle's, or infinity for all unless the whole plan arrives within its limits."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = trip.steer(count)
    return references.energies(path) + (0 if path.converged and path.feasible else np.inf)


def _least(trip: Trip, count: int = 1) -> np.ndarray:
    """IPOPT's energy for each of the first particles of a crowd, or infinity where it fails."""
    ipopt = Ipopt(trip)
    pairs = zip(*trip.crowd(count), strict=True)
    return np.array([ipopt.energy(start, goal, _GUESSES) for start, goal in pairs])


def compare(ours: np.ndarray, theirs: np.ndarray, trim_energy: float) -> dict[str, Any]:
    """The worst ratio of the energies that both solvers found, in all and above the trim's.

    Ours are infinite where we failed, which makes the ratios so. A ratio with no reference is None.
    """
    is_known = np.isfinite(theirs)
    has_failed, ours, theirs = np.isinf(ours).any(), ours[: len(theirs)][is_known], theirs[is_known]

    def worst(base: float) -> float | None:
        if has_failed:
            return np.inf
        # A descent may cost less than hovering, so the gap is taken over the difference's size.
        return 1 + float(((ours - theirs) / abs(theirs - base)).max()) if len(ours) else None

    return {
        "ratio": worst(0.0),
        "above_trim": worst(trim_energy) if trim_energy else None,
        "checked": len(ours),
        "dearer": int((ours > _CLOSE * theirs).sum()),
        "ipopt_failed": int((~is_known).sum()),
    }


def _runs(name: str, trip: Trip) -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    """Each run's name, our energies, IPOPT's, and the trim's."""
    rng, least = np.random.default_rng(list(name.encode())), _least(trip, _CHECKED)
    yield "alone", _energies(trip), least[:1], trip.trim_energy
    effort, clock, *states = 1e3 ** rng.uniform(-1, 1, 2 + len(trip.start))
    other = _energies(trip.in_units(np.array(states), effort, clock)) / (effort**2 * clock)
    yield "other units", other, least[:1], trip.trim_energy
    if len(trip.input_sizes) > 1:
        # A factor for each input changes what is cheapest, so IPOPT solves this problem anew.
        uneven = trip.in_units(inputs=10 ** rng.uniform(-1, 1, len(trip.input_sizes)))
        ours = _energies(uneven.in_units(np.array(states), clock=clock)) / clock
        yield "uneven inputs", ours, _least(uneven), uneven.trim_energy
    yield "crowd", _energies(trip, _CROWD), least, trip.trim_energy


def textbook(config: Any, out: Path) -> list[dict]:
    if not _has_casadi():
        return []
    rows = []
    for name, trip in (DEVELOPED | HELD_OUT).items():
        for run, ours, theirs, trim_energy in _runs(name, trip):
            row = {"problem": name, "held_out": name in HELD_OUT, "run": run, "ipopt": theirs[0]}
            rows.append(row | compare(ours, theirs, trim_energy))
            print(*rows[-1].values(), sep=", ", flush=True)
    print_table(rows)
    return rows


def speed(config: Any, out: Path) -> list[dict]:
    if not _has_casadi():
        return []
    DEVELOPED["unicycle"].steer()  # imports
    rows = []
    for name, count in [
        *((each, 1) for each in _ALONE),
        *((each, config.particles) for each in _BATCHED),
    ]:
        trip = DEVELOPED[name]
        (starts, goals), ipopt = trip.crowd(min(count, _LOOPED)), Ipopt(trip)
        ipopt.energy(starts[0], goals[0])  # loads the solver
        energies, ours = _timed(_energies, trip, count)
        least, theirs = _timed(np.vectorize(ipopt.energy, signature="(n),(p)->()"), starts, goals)
        theirs *= count / len(least)
        rows.append(
            {
                "problem": name,
                "particles": count,
                "seconds": ours,
                "ipopt_seconds": theirs,
                "time_over_ipopt": ours / theirs,
                **compare(energies, least, trip.trim_energy),
            }
        )
    print_table(rows)
    return rows
