"""What a constrained search found, and the verdict that a user gets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice._core.checks import ConstraintWarning
from torchslice.control.motion import Motion
from torchslice.planning.constrained import diagnosis
from torchslice.planning.constrained.certification.branch_and_bound import Certificate
from torchslice.planning.constrained.certification.sampled_slack import slacks_at
from torchslice.slicing.verdict import warn_user

_ALSO = ". Also, "


class Feasibility(NamedTuple):
    margins: Tensor  # (..., C)
    fault: str | None


@dataclass(frozen=True)
class Outcome:
    """A motion, a certificate for each constraint, and why the request is impossible, if it is.

    Attributes:
        keeps_the_rest: Whether every constraint holds wherever that is not known to be impossible.
    """

    motion: Motion
    certificates: list[Certificate]
    cause: str | None = None
    keeps_the_rest: bool = False

    @classmethod
    def joined(cls, motion: Motion, windows: Sequence[Outcome]) -> Outcome:
        """The outcome of a motion, from those of its consecutive time windows."""
        each_gauge = zip(*(each.certificates for each in windows), strict=True)
        certificates = [reduce(Certificate.joined, own) for own in each_gauge]
        broken = [each for each in windows if each.fault() is not None]
        causes = [part for each in broken if each.cause for part in each.cause.split(_ALSO)]
        keeps_the_rest = all(each.keeps_the_rest for each in broken)
        return cls(motion, certificates, joined_causes(causes) or None, keeps_the_rest)

    def fault(self) -> str | None:
        """What to tell the user, unless every constraint holds."""
        broken = [
            diagnosis.breach(each, self.motion) for each in self.certificates if not each.holds
        ]
        if not broken:
            return None
        breaches = "; ".join(broken[:4]) + (f"; and {len(broken) - 4} more" * (len(broken) > 4))
        if self.cause is not None:
            rest = ". Apart from that, the plan keeps every constraint"
            return f"{self.cause}. In this plan, {breaches}{rest * self.keeps_the_rest}"
        return (
            f"{breaches}. The search is local, and found no better: give it a longer horizon, "
            "looser limits or wider gaps"
        )

    def judge(self, times: Tensor, like: Tensor) -> Feasibility:
        """Warn of what is broken. The user gets the states at `times`, in the dtype of `like`."""
        batch, dtype = self.motion.starts.shape[:-2], like.dtype
        if not self.certificates:
            return Feasibility(like.new_zeros(*batch, 0), None)
        margins = torch.stack([each.margins for each in self.certificates], -1)
        if (fault := self.fault()) is None and dtype != torch.float64:
            with torch.no_grad():
                margins, fault = _after_rounding(self, margins, times, dtype)
        if fault is not None:
            warn_user(f"The plan is not feasible: {fault}.", ConstraintWarning)
        return Feasibility(margins.reshape(*batch, -1).to(dtype), fault)


def joined_causes(causes: Sequence[str | None]) -> str:
    named = list(dict.fromkeys(cause for cause in causes if cause is not None))
    more = f"{_ALSO}{len(named) - 3} more such requests cannot be met" * (len(named) > 3)
    return _ALSO.join(named[:3]) + more


def _after_rounding(
    outcome: Outcome, margins: Tensor, times: Tensor, dtype: torch.dtype
) -> tuple[Tensor, str | None]:
    """Judge the states as the user gets them, wherever their rounding could use up a margin."""
    margins, fault, motion = margins.clone(), None, outcome.motion
    for index, certificate in enumerate(outcome.certificates):
        gauge = certificate.gauge
        shift = 2 * torch.finfo(dtype).eps * certificate.magnitude * (gauge.lipschitz or torch.inf)
        if (margins[:, index] > shift).all():
            continue
        least = slacks_at(motion, gauge, times, dtype).amin(0)
        if (is_broken := least < -certificate.rounding).any():
            margins[:, index] = least.where(is_broken, margins[:, index])
            fault = (
                f"it respects {gauge.name}, but its states break it by {-least.min():.3g} once "
                f"they are rounded to {dtype}. Pass float64 points"
            )
    return margins, fault
