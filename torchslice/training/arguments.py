"""Checks of the numbers that configs give."""

from __future__ import annotations

import math
from numbers import Real


def positive(value: float, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, got {value!r}.")
    return float(value)
