"""What `converged` and `tolerance` mean, for plans and for flows alike.

A law has arrived when each column's 1-D W₂ to the target, and the sliced distance over all
columns, are within an allowance. All are in the target's standard deviations, so that no column
hides behind its units. The allowance is the tolerance, widened by the noise of finite samples,
which for N and M points is taken as min(2 √(1/N + 1/M), 1/4).

A plan must also have the target's `Shape` at its local scale or, if it lands, a true `Landing`.
"""

from __future__ import annotations

import inspect
import warnings
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchslice._core.checks import ConvergenceWarning, check_positive
from torchslice._core.numerics import holds
from torchslice._core.shards import Shards
from torchslice.laws.moments import inverse_size
from torchslice.laws.reading import Law

DEFAULT_TOLERANCE = 0.01
# The cap on the allowance for noise, which for a handful of points would excuse any miss.
MOST_NOISE = 0.25
# Two samples of one law lie about this many deviations, times √(1/N + 1/M), apart.
_NOISE_FACTOR = 2.0
# A particle this many standard deviations from its place has landed.
_LANDED = 1e-4
# A particle this many local scales from the target is a stray, and this share of them may be.
STRAY_GAP, _STRAY_SHARE = 4.0, 1e-3
# The mean gap may be this many times a fresh sample's, plus this much over √N. Lower values would
# fail true samples by chance, and higher ones would pass a visible blur.
_SMEAR, _SMEAR_NOISE = 1.5, 3.0


def check_tolerance(value: object) -> float:
    return check_positive(value, "tolerance", or_zero=True)


def sampling_noise(source: Law, target: Law, shards: Shards) -> Tensor:
    """How far apart two samples of these sizes lie when they have one law, `(...)`."""
    inverse_sizes = torch.as_tensor(inverse_size(source, shards) + inverse_size(target, shards))
    return (_NOISE_FACTOR * inverse_sizes.sqrt()).clamp_max(MOST_NOISE)


class Verdict(NamedTuple):
    """The errors of each column `(..., n)` and of the joint law `(...)`, and their allowances."""

    coordinate_errors: Tensor
    coordinate_allowances: Tensor
    joint_error: Tensor
    joint_allowance: Tensor

    def fault(self) -> str | None:
        """What has not arrived, in the worst law of a batch. None if everything has."""
        errors, allowed = torch.broadcast_tensors(*self[:2])
        if not holds(arrived := errors <= allowed):
            size, worst = errors.shape[-1], int(errors.masked_fill(arrived, -1).argmax())
            missed = int((~arrived).reshape(-1, size).any(0).sum())
            return (
                f"{missed} of {size} columns did not arrive; column {worst % size} ends "
                f"{errors.flatten()[worst]:.3g} standard deviations from the target, where "
                f"{allowed.flatten()[worst]:.2g} is allowed"
            )
        error, allowed = (each.flatten() for each in torch.broadcast_tensors(*self[2:]))
        if holds(error <= allowed):
            return None
        worst = int((error - allowed).argmax())
        return (
            "every column arrived but their joint law did not; the sliced distance is "
            f"{error[worst]:.3g} standard deviations, where {allowed[worst]:.2g} is allowed"
        )


class Shape(NamedTuple):
    """Gaps in the target's local scale (see `formation`), for each law and choice of units."""

    smear: NDArray  # the mean gap, over a fresh sample's
    stray_share: NDArray
    fresh_stray_share: NDArray
    marks: NDArray

    def fault(self, tolerance: float) -> str | None:
        """What a user who looked would object to. A tolerance above the default forgives more."""
        slack = max(1.0, tolerance / DEFAULT_TOLERANCE)
        allowed = slack * (_SMEAR + _SMEAR_NOISE / np.sqrt(self.marks))
        if (smear := np.where(self.smear > allowed, self.smear, 0).max()) > 0:
            return (
                f"the formation is smeared, {smear:.3g} times as far from the target's points as "
                "a fresh sample of it"
            )
        allowed = 2 * self.fresh_stray_share + (_STRAY_SHARE if slack == 1 else tolerance)
        if (share := np.where(self.stray_share > allowed, self.stray_share, 0).max()) > 0:
            return f"{share:.2%} of the particles are strays, further off than a fresh sample lies"
        return None


class Landing(NamedTuple):
    """How far each particle is from its place `(..., N)`, in the target's standard deviations."""

    misses: Tensor
    allowance: float

    @classmethod
    def of(cls, points: Tensor, places: Tensor, scale: Tensor, tolerance: float | None) -> Landing:
        rounding = 4 * torch.finfo(points.dtype).eps * places.abs()
        misses = ((points - places).abs() - rounding) / scale.unsqueeze(-2)
        return cls(misses.detach().amax(-1), max(_LANDED, tolerance or 0.0))

    @property
    def landed(self) -> Tensor:
        return self.misses <= self.allowance

    def fault(self) -> str | None:
        if holds(landed := self.landed):
            return None
        return (
            f"{int((~landed).sum())} of {landed.numel()} particles did not end on their goals; the "
            f"worst is {self.misses.max():.3g} standard deviations away, where "
            f"{self.allowance:.2g} is allowed"
        )


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this library and torch, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torchslice", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)


def has_converged(what: str, fault: str | None) -> bool:
    """True if there is no `fault`. Otherwise warn of it, at the user's line."""
    if fault is not None:
        warn_user(f"{what} did not converge: {fault}.", ConvergenceWarning)
    return fault is None
