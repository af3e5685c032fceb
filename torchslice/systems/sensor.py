"""What a particle can measure of its own state."""

from __future__ import annotations

from typing import Any

import torch

from torchslice._core.arrays import as_float64
from torchslice._core.checks import check_no_gradient
from torchslice._core.numerics import check_finite
from torchslice._core.pickling import Stored


class Sensor(Stored):
    """Each reading is C x, plus independent normal noise.

    Args:
        C: The (p, n) matrix, with a row for each value that is read.
        noise: The standard deviation of one reading: a number, or one for each row.

    >>> Sensor([[1, 0]], noise=0.1)
    Sensor(reads 1 of 2 states, noise=[0.1])
    """

    def __init__(self, C: Any, noise: Any) -> None:
        check_no_gradient(C, "C")
        check_no_gradient(noise, "noise")
        self.C, deviations = as_float64(C, "C").clone(), as_float64(noise, "noise")
        if self.C.ndim != 2 or not self.C.numel():
            raise ValueError(
                f"C must be a matrix with a row for each reading, got shape {tuple(self.C.shape)}. "
                "Write a single row as [[1, 0]]."
            )
        check_finite(self.C, "C")
        if deviations.shape not in ((), (1,), self.C.shape[:1]):
            raise ValueError(
                f"noise must be one deviation, or one for each of C's {len(self.C)} rows, got "
                f"shape {tuple(deviations.shape)}. It is not a covariance matrix."
            )
        if not ((deviations > 0) & deviations.isfinite()).all():
            raise ValueError(
                f"noise must be positive and finite, got {deviations.tolist()}. For an exact "
                "sensor, give the size of its last digit."
            )
        self.noise = deviations * torch.ones_like(self.C[:, 0])

    def __repr__(self) -> str:
        return "Sensor(reads {} of {} states, noise={})".format(*self.C.shape, self.noise.tolist())


def check_sensor(sensor: Any, states: int | None = None) -> None:
    if sensor is not None and not isinstance(sensor, Sensor):
        raise ValueError(f"sensor must be a ts.Sensor(C, noise), got {type(sensor).__name__}.")
    if sensor is not None and states not in (None, sensor.C.shape[1]):
        raise ValueError(
            f"The sensor's C has {sensor.C.shape[1]} columns, but there are {states} states. Give "
            "it a column for each, with zeros for those that it does not read."
        )
