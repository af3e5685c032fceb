"""A bridge whose potential is a mixture of Gaussian factors, so that its feedback is explicit.

The least-energy drift is ∇ log φ, where φ(A, z) is the mean of a potential g over N(z, A). This is
Doob's h-transform. For g = Σ_k exp(f_k + b_kᵀ y − ½ yᵀ H_k y), with J_k = (I + H_k A)⁻¹,

    ∇ log φ = Σ_k γ_k(z) J_k (b_k − H_k z),
    log γ_k = f_k + ½ log det J_k + ½ b_kᵀ A J_k b_k + (J_k b_k)ᵀ z − ½ zᵀ J_k H_k z + a constant.

No inverse of A appears, so the plant may be underactuated.

Each term may instead be a Gaussian bridge with a source of its own. The responsibility γ_k is then
that of the k-th bridge's law at the present time. This is the Markovian projection of their mixture
(Gyöngy's theorem): it has the mixture's law at all times, for no more energy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchslice._core.pickling import Stored
from torchslice.bridge import quadratics
from torchslice.bridge.density import log_densities
from torchslice.control.linalg import each_times


@dataclass(frozen=True, eq=False)
class MixtureBridge(Stored):
    """K terms, with any batch dimensions before them. They act between centred laws.

    Attributes:
        heights, pulls, precisions: f, b, and Λ = H + I, which is positive definite.
        masses, covariances: Those of each term's part of the target.
        source_means, source_covariances: Each term's own source.
        is_projected: Whether those sources give the responsibilities, `(...)`.
        source_centre, target_centre: The means of the two laws, `(..., n)`.
    """

    heights: Tensor
    pulls: Tensor
    precisions: Tensor
    masses: Tensor
    covariances: Tensor
    source_means: Tensor
    source_covariances: Tensor
    is_projected: Tensor
    source_centre: Tensor
    target_centre: Tensor

    def to(self, device: torch.device) -> MixtureBridge:
        return MixtureBridge(*(part.to(device, non_blocking=True) for part in self._parts()))

    @classmethod
    def stack(cls, bridges: Sequence[MixtureBridge], batch: torch.Size) -> MixtureBridge:
        most = max(len(each.heights) for each in bridges)
        parts = zip(*(each._padded(most) for each in bridges), strict=True)
        return cls(*(torch.stack(part).reshape(batch + part[0].shape) for part in parts))

    def _parts(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in fields(self)]

    def _padded(self, count: int) -> list[Tensor]:
        """The same bridge in `count` terms, by sharing some of them out among copies."""
        rows = torch.arange(count, device="cpu") % len(self.heights)
        copies = rows.bincount()[rows].double()
        parts = [part[rows] for part in self._parts()[:-3]]
        parts[0], parts[3] = parts[0] - copies.log(), parts[3] / copies
        return parts + self._parts()[-3:]

    def drift(self, remaining: Tensor, z: Tensor) -> Tensor:
        """∇ log φ at the states `z` `(..., N, n)`, when the noise to come has this covariance."""
        shift = self.target_centre - self.source_centre
        centred = z - (self.target_centre - each_times(remaining, shift)).unsqueeze(-2)
        A = remaining.unsqueeze(-3)
        identity = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
        H, b = self.precisions - identity, self.pulls
        inverse = identity + H @ A
        maps = torch.linalg.solve_ex(inverse, torch.cat([b[..., None], -H], -1)).result
        offsets, gains = maps[..., 0], -maps[..., 1:]
        if self.heights.shape[-1] == 1:
            return shift.unsqueeze(-2) + offsets - centred @ gains[..., 0, :, :].mT
        heights = (each_times(A, offsets) * b).sum(-1) - torch.linalg.slogdet(inverse).logabsdet
        forms = quadratics.forms(self.heights + heights / 2, offsets, gains)
        if not (A.is_cpu and not self.is_projected.any()):
            forms = self._laws(A, identity).where(self.is_projected[..., None, None, None], forms)
        return shift.unsqueeze(-2) + quadratics.Points(centred, forms.shape[-3]).blend(forms, maps)

    def _laws(self, A: Tensor, identity: Tensor) -> Tensor:
        """The log density of each Gaussian bridge now, where z = A x + (I − A) y + noise."""
        slopes, past = torch.linalg.inv_ex(self.precisions).inverse, identity - A
        carried = A + past @ slopes
        means = each_times(carried, self.source_means) + each_times(past @ slopes, self.pulls)
        covariances = carried @ self.source_covariances @ carried.mT + carried @ past
        return log_densities(self.masses, means, covariances)
