"""Softer gains for large errors, by piecewise-linear LQ control (Wredenhagen and Bélanger).

An LQR whose input saturates deeply may be unstable, as it is for a chain of three integrators. It
does stand a loss of half its gain. So there is a ladder of ever slower gains Kⱼ, and each particle
takes the quickest for which half of every input to come,

    Kⱼ (A − B Kⱼ)ᵏ e / 2,

fits within the limits. As the error falls, the particle climbs back up the ladder.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchslice.control.tracking.design import Design

# The rungs, and the ratio of their rates. More would cover larger errors, and slow every step.
_RUNGS, _RATIO = 10, 0.6
# The input is predicted at this many times, half a time constant apart.
_LOOKS = 6


class GainLadder:
    """For a constant plant, with the matrices `(1, n, ·)`. `usual` is its input at no error."""

    def __init__(self, A: Tensor, B: Tensor, quickest: Design, usual: Tensor) -> None:
        self.usual, A, B, rungs = usual, A.cpu(), B.cpu(), []
        for rung in range(_RUNGS):
            rate = quickest.rate * _RATIO**rung
            (K,) = Design(A, B, quickest.step, rate).steady(A, B).K
            holds = max(round(0.5 / (rate * quickest.step)), 1)
            onward = torch.linalg.matrix_power(A[0] - B[0] @ K, holds)
            rungs.append(torch.stack([K @ onward.matrix_power(k) for k in range(_LOOKS)]))
        self._answers = torch.stack(rungs).to(usual.device)

    def correction(self, errors: Tensor, clip: Callable[[Tensor], Tensor]) -> Tensor:
        """K e `(..., m)`, with each particle's own K."""
        answers = torch.einsum("jkmn,...n->...jkm", self._answers, errors)
        wanted = (self.usual - answers / 2).flatten(0, -2)
        fits = torch.isclose(clip(wanted), wanted, atol=0).view(*answers.shape[:-2], -1).all(-1)
        rungs = (~fits).long().cummin(-1).values.sum(-1).clamp_max(_RUNGS - 1)
        return answers[..., 0, :].take_along_dim(rungs[..., None, None], -2)[..., 0, :]
