"""Checks of plain arguments, and the library's warnings."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral
from typing import Any


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it reached its target."""


class ConstraintWarning(UserWarning):
    """A plan breaks one of its constraints."""


class EnergyWarning(UserWarning):
    """A rollout spent far more energy than its displacement needs."""


def check_count(value: object, name: str, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as a float, if it is one finite number above 0. True is not a number."""
    try:
        # The `item` of a masked number is its hidden value, so that one is read as NaN.
        plain = value.astype(float).filled(math.nan) if hasattr(value, "filled") else value
        plain = plain.item() if hasattr(plain, "item") else plain
        number = math.nan if isinstance(plain, bool) else float(plain)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        wanted = "a finite number of at least 0" if or_zero else "a positive, finite number"
        raise ValueError(f"{name} must be {wanted}, got {value!r}.")
    return number


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_no_gradient(value: object, name: str) -> None:
    if getattr(value, "requires_grad", False):
        raise ValueError(f"Gradients do not reach {name}. Pass {name}.detach().")


def check_horizon(value: Any) -> float:
    check_no_gradient(value, "horizon")
    return check_positive(value, "horizon")


def check_noise(value: Any) -> float:
    if value is None:
        raise ValueError("Give the noise's strength, as in StochasticRollout(system, noise=0.5).")
    check_no_gradient(value, "noise")
    if check_positive(value, "noise", or_zero=True) == 0:
        raise ValueError("noise must be positive. With no noise, use ts.steer.")
    return check_positive(value, "noise")
