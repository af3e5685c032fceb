"""Softmax over quadratic functions, which is where fitting and using a bridge spend their time.

K quadratics q_k(z) = c_k + l_kᵀ z − ½ zᵀ P_k z are held as "forms" F_k, with q_k = z̃ᵀ F_k z̃ for
z̃ = (1, z). They are one matrix product with the distinct entries of z̃ z̃ᵀ. Where those entries
would cost too much to make or to keep, the forms are taken one by one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

# Entries that are worked on together. A CPU wants them in its cache, and a GPU wants few launches.
_BLOCK, _DEVICE_BLOCK = 1 << 17, 1 << 26
_MOST_KEPT = 1 << 26  # products; more would speed up a fit in many dimensions, and take more memory
_FAINT = -40.0  # a logit this far below the top adds nothing, and lower ones underflow slowly


def forms(constants: Tensor, linear: Tensor, precisions: Tensor) -> Tensor:
    """F `(..., K, n + 1, n + 1)` from c, l and P."""
    top = torch.cat([2 * constants[..., None], linear], -1).unsqueeze(-2)
    return torch.cat([top, torch.cat([linear[..., None], -precisions], -1)], -2) / 2


class Points:
    """Points `(..., N, n)` at which about `count` forms will be evaluated, once or `repeatedly`."""

    def __init__(self, points: Tensor, count: int, *, repeatedly: bool = False) -> None:
        columns = pad(points.mT, (0, 0, 1, 0), value=1.0).contiguous()
        size = columns.shape[-2]
        self._pairs = tuple(torch.triu_indices(size, size, device=points.device))
        fits = points.shape[-2] * len(self._pairs[0]) <= _MOST_KEPT
        has_products = fits if repeatedly else size <= count
        entries = (_BLOCK if points.is_cpu else _DEVICE_BLOCK) // points.shape[:-2].numel()
        self._length = max(entries // (count if has_products else count * size), 256)
        self._blocks = [
            (
                part,
                part[..., self._pairs[0], :] * part[..., self._pairs[1], :]
                if has_products
                else None,
            )
            for part in columns.split(self._length, -1)
        ]

    def log_sum_exp(self, forms: Tensor) -> Tensor:
        """log Σ_k exp q_k at each point, `(..., N)`."""
        return torch.cat([top + terms.sum(-2).log() for terms, top in self._terms(forms)], -1)

    def moments(self, forms: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of `log_sum_exp`, and its gradient Σᵢ mᵢ γ_k(zᵢ) z̃ᵢ z̃ᵢᵀ, for the softmax γ."""
        logs: list[Tensor] = []
        sums: Any = 0
        parts = zip(self._terms(forms), self._blocks, masses.split(self._length), strict=True)
        for (terms, top), (columns, products), mass in parts:
            totals = terms.sum(-2)
            logs.append(top + totals.log())
            if products is None:
                sums += (columns * (terms * (mass / totals))[:, None]) @ columns.mT
            else:
                sums += terms.mul_(mass / totals) @ products.mT
        if sums.ndim == 2:
            entries, sums = sums, torch.empty_like(forms)
            sums[:, *self._pairs] = sums[:, *self._pairs[::-1]] = entries
        return torch.cat(logs).double() @ masses.double(), sums.double()

    def blend(self, forms: Tensor, maps: Tensor) -> Tensor:
        """Σ_k γ_k(z) M_k z̃ `(..., N, n)`, for affine `maps` M `(..., K, n, n + 1)`."""
        blended = []
        for (terms, _), (columns, products) in zip(self._terms(forms), self._blocks, strict=True):
            if products is None:
                total = ((maps @ columns.unsqueeze(-3)) * terms.unsqueeze(-2)).sum(-3)
            else:
                means = (maps.flatten(-2).mT @ terms).unflatten(-2, maps.shape[-2:])
                total = (means * columns.unsqueeze(-3)).sum(-2)
            blended.append(total / terms.sum(-2, keepdim=True))
        return torch.cat(blended, -1).mT

    def _terms(self, forms: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each block, exp(q − top) `(..., K, N)` and the largest q."""
        coefficients = forms[..., *self._pairs] * (2 - (self._pairs[0] == self._pairs[1]).to(forms))
        for columns, products in self._blocks:
            if products is None:
                logits = ((forms @ columns.unsqueeze(-3)) * columns.unsqueeze(-3)).sum(-2)
            else:
                logits = coefficients @ products
            top = logits.detach().amax(-2)
            yield logits.sub_(top.unsqueeze(-2)).clamp_(min=_FAINT).exp_(), top
