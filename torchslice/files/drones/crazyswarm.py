"""Crazyswarm's trajectories: pieces of degree 7 in x, y, z and yaw, a CSV file for each drone.

After a header, each row holds a piece's duration and 4 × 8 coefficients, in rising powers of the
time since the piece began. A Crazyflie's 4,096 bytes hold 31 such rows.

On each piece, the plan's r-th derivative, r being the plant's order, is projected on the Legendre
polynomials up to degree 7 − r, and integrated r times from the plan's own values. That is the least
squared error in the input. The error is orthogonal to 1, t, …, t^(r−1), so the piece also ends on
the plan's position and its first r − 1 derivatives, and the pieces join as smoothly as the plan.
The piece with the largest error is split, at a joint of the plan if it has one, so enough pieces
reproduce a polynomial plan exactly.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre
from scipy.interpolate import PPoly

from torchslice._core.checks import check_count
from torchslice._core.spelling import option
from torchslice.files.drones.export import Export
from torchslice.files.drones.flight import Flight, Verdict, csv_text
from torchslice.files.output import PathLike, atomic_directory
from torchslice.slicing.verdict import warn_user

_DEGREE, _STORED_PIECES = 7, 31
_HEADER = ["duration", *(f"{axis}^{k}" for axis in ("x", "y", "z", "yaw") for k in range(8))]
# How often the stored pieces are doubled in search of a fit. More would take longer to give up.
_DOUBLINGS = 5
_NODES = 12  # of Gauss's rule, which is then exact for the square of a piece of the plan
_EXACT = 1e-7  # an error of this fraction of a derivative's size is rounding
_SHORTEST = 1e-3  # seconds; a drone's clock ticks in milliseconds
# Column k holds the powers of s in the Legendre polynomial of degree k on 0 ≤ s ≤ 1.
_POWERS = np.array(
    [
        np.pad(Legendre.basis(k, [0, 1]).convert(kind=Polynomial).coef, (0, _DEGREE - k))
        for k in range(_DEGREE + 1)
    ]
).T


class _Piece(NamedTuple):
    start: float
    end: float
    coefficients: np.ndarray  # (8, N, d), in rising powers
    error: float  # the largest integral of a drone's squared error in the r-th derivative
    size: float  # the largest integral of that derivative's own square


def write(flight: Flight, folder: PathLike, pieces: int | None) -> Export:
    most = _STORED_PIECES if pieces is None else check_count(pieces, "pieces", 2)
    check_no_strays(Path(folder), flight.names())
    with atomic_directory(folder, names=flight.names()) as staged:
        fitted = _refined(flight, [_fit(flight, flight.start, flight.end)], most)
        verdict = _check(flight, fitted)
        faults = flight.faults(verdict)
        if faults and pieces is None:
            fitted, verdict = _beyond_memory(flight, fitted) or (fitted, verdict)
        for name, table in zip(flight.names(), _tables(fitted, flight.height), strict=True):
            (staged / name).write_text(csv_text(_HEADER, table.tolist()), newline="\n")
    count = len(fitted)
    if count > _STORED_PIECES:
        why = f" With {_STORED_PIECES} they would {' and '.join(faults)}." if pieces is None else ""
        warn_user(
            f"The Crazyswarm files have {count} pieces, but a drone's memory holds "
            f"{_STORED_PIECES}.{why} Fly the plan in shorter parts, or plan with room to spare "
            f"and set {option('pieces')} to {_STORED_PIECES}."
        )
    remedy = f"Set {option('pieces')} to allow more pieces"
    fits = count <= _STORED_PIECES
    return flight.report("Crazyswarm", verdict, remedy, pieces=count, fits_memory=fits)


def check_no_strays(folder: Path, names: list[str]) -> None:
    """A drone that flew a file from an earlier, larger plan would not keep clear of the others."""
    found = {file.name for file in folder.glob("drone_[0-9]*.csv")}
    if strays := sorted(found - set(names)):
        raise ValueError(
            f"{folder} holds {strays[0]}, from a plan for another number of drones; "
            "remove those files, or choose another folder"
        )


def _beyond_memory(flight: Flight, pieces: list[_Piece]) -> tuple[list[_Piece], Verdict] | None:
    """The first fit with no fault, as the pieces are doubled; None if there is none."""
    for _ in range(_DOUBLINGS):
        count, pieces = len(pieces), _refined(flight, pieces, 2 * len(pieces))
        if len(pieces) == count:
            break
        if not flight.faults(verdict := _check(flight, pieces)):
            return pieces, verdict
    return None


def _refined(flight: Flight, pieces: list[_Piece], most: int) -> list[_Piece]:
    # A swarm that hovers has no size to compare with, so that of a move by the tolerance is added.
    least = flight.tolerance**2 / (flight.end - flight.start) ** (2 * flight.outputs.order - 1)
    pieces, rounding = list(pieces), _EXACT**2 * (least + sum(piece.size for piece in pieces))
    while len(pieces) < most:
        errors = [piece.error * (piece.end - piece.start > 2 * _SHORTEST) for piece in pieces]
        worst = int(np.argmax(errors))
        # Crazyswarm's reader fails on a file of one row.
        if len(pieces) > 1 and errors[worst] <= rounding:
            break
        start, end = pieces[worst][:2]
        joint = _joint(flight, start, end)
        pieces[worst : worst + 1] = _fit(flight, start, joint), _fit(flight, joint, end)
    return pieces


def _joint(flight: Flight, start: float, end: float) -> float:
    """The keyframe that is nearest to the middle, or else such a joint of the plan."""
    middle = (start + end) / 2
    for times in flight.keyframes, flight.planned.x:
        if len(inner := times[(start + _SHORTEST < times) & (times < end - _SHORTEST)]):
            return float(inner[np.abs(inner - middle).argmin()])
    return middle


def _fit(flight: Flight, start: float, end: float) -> _Piece:
    planned, order, duration = flight.planned, flight.outputs.order, end - start
    edges = np.r_[start, planned.x[(start < planned.x) & (planned.x < end)], end]
    (nodes, weights), halves = legendre.leggauss(_NODES), np.diff(edges)[:, None] / 2
    times, weights = (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
    values, degrees = flight.derivatives[order](times), np.arange(_DEGREE + 1 - order)
    basis = legendre.legvander(2 * (times - start) / duration - 1, degrees[-1])
    series = np.tensordot((basis * weights[:, None] * (2 * degrees + 1) / duration).T, values, 1)
    error, size = (
        float((weights @ np.square(each).sum(-1)).max())
        for each in (values - np.tensordot(basis, series, 1), values)
    )
    # Integrating (t / duration)^k r times divides it by (k + r)! / k!, and multiplies it by t^r.
    scales = np.array([duration**k * math.perm(k + order, order) for k in degrees.tolist()])
    upper = np.tensordot(_POWERS[np.ix_(degrees, degrees)] / scales[:, None], series, 1)
    lower = [flight.derivatives[k](start) / math.factorial(k) for k in range(order)]
    return _Piece(start, end, np.concatenate([lower, upper]), error, size)


def _check(flight: Flight, pieces: list[_Piece]) -> Verdict:
    edges = np.array([flight.start, *(piece.end for piece in pieces)])
    falling = np.stack([piece.coefficients[::-1] for piece in pieces], 1)
    return flight.check(PPoly(falling, edges), edges)


def _tables(pieces: list[_Piece], height: float | None) -> np.ndarray:
    """The rows `(N, pieces, 33)` of every file. The yaw stays 0."""
    given = np.stack([piece.coefficients for piece in pieces]).transpose(2, 0, 3, 1)
    axes = np.zeros((*given.shape[:2], 4, _DEGREE + 1))
    axes[:, :, 2, 0] = height or 0
    axes[:, :, : given.shape[2]] = given
    durations = np.broadcast_to(
        [[piece.end - piece.start] for piece in pieces], (*given.shape[:2], 1)
    )
    return np.concatenate([durations, axes.reshape(*given.shape[:2], -1)], -1)
