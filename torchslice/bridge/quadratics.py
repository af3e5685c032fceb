"""Softmax over quadratic functions, which is where fitting and using a bridge spend their time.

K quadratics q_k(z) = c_k + l_kᵀ z − ½ zᵀ P_k z are held as "forms" F_k, with q_k = z̃ᵀ F_k z̃ for
z̃ = (1, z). Many forms in few dimensions are one matrix product with the entries of z̃ z̃ᵀ. Few
forms in many dimensions are cheaper one by one.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

# Entries that are worked on together. A CPU wants them in its cache, and a GPU wants few launches.
_BLOCK, _DEVICE_BLOCK = 1 << 17, 1 << 26
_FAINT = -40.0  # a logit this far below the top adds nothing, and lower ones underflow slowly


def forms(constants: Tensor, linear: Tensor, precisions: Tensor) -> Tensor:
    """F `(..., K, n + 1, n + 1)` from c, l and P."""
    top = torch.cat([2 * constants[..., None], linear], -1).unsqueeze(-2)
    return torch.cat([top, torch.cat([linear[..., None], -precisions], -1)], -2) / 2


def lifted(points: Tensor) -> Tensor:
    """z̃ as columns, `(..., n + 1, N)`."""
    return pad(points.mT, (0, 0, 1, 0), value=1.0).contiguous()


def log_sum_exp(forms: Tensor, columns: Tensor) -> Tensor:
    """log Σ_k exp q_k at each of the `lifted` points, `(N,)`."""
    return torch.cat([_Block(forms, part).logs() for part in _blocks(forms, columns)], -1)


def softmax_moments(forms: Tensor, columns: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of `log_sum_exp`, and its gradient Σᵢ mᵢ γ_k(zᵢ) z̃ᵢ z̃ᵢᵀ, for the softmax γ."""
    value, sums = masses.new_zeros((), dtype=torch.float64), torch.zeros_like(forms)
    parts = _blocks(forms, columns)
    for part, mass in zip(parts, masses.split(parts[0].shape[-1]), strict=True):
        block = _Block(forms, part)
        value += block.logs().double() @ mass.double()
        if block.products is None:
            sums += (part * (block.terms * (mass / block.totals))[:, None]) @ part.mT
        else:
            sums += (block.terms @ (block.products * (mass / block.totals)).mT).view_as(sums)
    return value, sums.double()


def softmax_blend(forms: Tensor, maps: Tensor, points: Tensor) -> Tensor:
    """Σ_k γ_k(z) M_k z̃ `(..., N, n)`, for affine `maps` M `(..., K, n, n + 1)`."""
    columns = lifted(points)
    if forms.shape[-3] == 1:
        return (maps[..., 0, :, :] @ columns).mT
    blended = []
    for part in _blocks(forms, columns):
        block = _Block(forms, part)
        if block.products is None:
            total = ((maps @ part.unsqueeze(-3)) * block.terms.unsqueeze(-2)).sum(-3)
        else:
            means = (maps.flatten(-2).mT @ block.terms).unflatten(-2, maps.shape[-2:])
            total = (means * part.unsqueeze(-3)).sum(-2)
        blended.append(total / block.totals.unsqueeze(-2))
    return torch.cat(blended, -1).mT


def _blocks(forms: Tensor, columns: Tensor) -> tuple[Tensor, ...]:
    count, size = forms.shape[-3:-1]
    entries = (_BLOCK if columns.is_cpu else _DEVICE_BLOCK) // columns.shape[:-2].numel()
    return columns.split(max(entries // max(count, size * min(count, size)), 256), -1)


class _Block:
    """exp(q − top) `(..., K, N)` at some points, with its `totals` over the forms."""

    def __init__(self, forms: Tensor, columns: Tensor) -> None:
        self.products: Tensor | None = None
        if forms.shape[-1] <= forms.shape[-3]:
            self.products = (columns.unsqueeze(-2) * columns.unsqueeze(-3)).flatten(-3, -2)
            logits = forms.flatten(-2) @ self.products
        else:
            logits = ((forms @ columns.unsqueeze(-3)) * columns.unsqueeze(-3)).sum(-2)
        self.top = logits.detach().amax(-2, keepdim=True)
        self.terms = logits.sub_(self.top).clamp_(min=_FAINT).exp_()
        self.totals = self.terms.sum(-2)

    def logs(self) -> Tensor:
        return self.top.squeeze(-2) + self.totals.log()
