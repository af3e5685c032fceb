"""Skybrush's zipped CSV: for each drone a file of `Time_msec,x,y,z`, joined by straight lines.

A straight line between samples cuts the plan's curves by up to |a| h² / 8, for an acceleration a
and a period h, so the positions are checked along those lines. The lines have no acceleration of
their own. The k-th derivative is therefore taken as k! times the samples' k-th divided difference,
which is a weighted mean of that derivative on any smooth path through them.
"""

from __future__ import annotations

import math
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

import numpy as np

from torchslice._core.checks import check_positive
from torchslice._core.spelling import option
from torchslice.files import limits
from torchslice.files.drones.export import Export
from torchslice.files.drones.flight import Flight, csv_text
from torchslice.files.output import PathLike, atomic_file

_RATES = (5.0, 10.0, 25.0, 50.0)  # each has a whole number of milliseconds between samples
_ROUNDING = 1e-6  # of a millisecond
# Skybrush truncates seconds × frame rate, and in floating point 4.6 × 25 is just under 115. So
# every time but the first is written this many milliseconds late, or some would be a frame early.
_LATE = 1e-6


class _Samples:
    """The plan at whole milliseconds from its start, and the curves that they stand for."""

    def __init__(self, flight: Flight, rate: float) -> None:
        total = max(math.ceil(1000 * (flight.end - flight.start) - _ROUNDING), 1)
        if (count := _rows(flight, rate)) > limits.MAX_ROWS:
            raise ValueError(
                f"At {rate:g} samples a second the files would have {count:,.0f} rows, over the "
                f"limit of {limits.MAX_ROWS:,}. Set {option('rate')} lower."
            )
        # Skybrush moves a sample to the frame in which it falls, so a time is never rounded down.
        ticks = np.ceil(np.arange(0, total, 1000 / rate) - _ROUNDING)
        self.milliseconds = np.unique(np.append(ticks, total)).astype(int)
        # A plan that is no whole number of milliseconds long is slowed by under one in all.
        self.times = np.interp(self.milliseconds, [0, total], [flight.start, flight.end])
        self.positions, seconds = flight.planned(self.times), self.milliseconds / 1000
        self._derivatives = [self.positions]
        for k in range(1, min(flight.outputs.depth, len(seconds))):
            spans = (seconds[k:] - seconds[:-k])[:, None, None]
            self._derivatives.append(k * np.diff(self._derivatives[-1], axis=0) / spans)

    def __call__(self, times: np.ndarray, order: int) -> np.ndarray:
        steps = (np.searchsorted(self.times, times, "right") - 1).clip(0, len(self.times) - 2)
        if order >= len(self._derivatives):
            return np.zeros_like(self.positions[steps])
        if order:
            differences = self._derivatives[order]
            return differences[(steps - (order - 1) // 2).clip(0, len(differences) - 1)]
        fractions = ((times - self.times[steps]) / np.diff(self.times)[steps])[:, None, None]
        return (1 - fractions) * self.positions[steps] + fractions * self.positions[steps + 1]


def write(flight: Flight, file: PathLike, rate: float | None) -> Export:
    if Path(file).suffix.lower() != ".zip":
        raise ValueError(f"Skybrush reads a .zip file, so {file} must end in .zip.")
    rates = [each for each in _RATES if _rows(flight, each) <= limits.MAX_ROWS] or _RATES
    with atomic_file(file) as staged:
        for tried in rates if rate is None else [checked_rate(rate)]:
            samples = _Samples(flight, tried)
            verdict = flight.check(samples, samples.times)
            if not flight.faults(verdict):
                break
        level = [] if flight.height is None else [flight.height]
        stamps = [0, *(f"{time + _LATE:.6f}" for time in samples.milliseconds[1:].tolist())]
        with ZipFile(staged, "w") as archive:
            for name, places in zip(flight.names(), samples.positions.swapaxes(0, 1), strict=True):
                timed = zip(stamps, places.tolist(), strict=True)
                rows = ([time, *place, *level] for time, place in timed)
                entry = ZipInfo(name)  # with no date, so that equal plans give equal files
                entry.external_attr = 0o644 << 16
                archive.writestr(entry, csv_text(["Time_msec", *"xyz"], rows), ZIP_DEFLATED)
    return flight.report("Skybrush", verdict, f"Set {option('rate')} higher", rate=tried)


def _rows(flight: Flight, rate: float) -> float:
    return (flight.end - flight.start) * rate * flight.count


def checked_rate(rate: float) -> float:
    if (rate := check_positive(rate, "rate")) > 1000:
        raise ValueError(f"rate must be at most 1000, a sample each millisecond, got {rate:g}.")
    return rate
