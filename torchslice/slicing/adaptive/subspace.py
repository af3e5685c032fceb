"""The sliced field within a subspace S of dimension r, which `search` has found.

Its L directions are random orthonormal frames of S, one after another, and

    g(x) = (r/n) · mean over θ of (θᵀx − T_θ(θᵀx)) θ.

The squared distance has the same factor r/n. A shift within S then has the field and the distance
that whole frames of all n dimensions give it, so every gain keeps its meaning.

The frames are Gram–Schmidt on random vectors that the laws' covariance has stretched. A frame's
first directions therefore mix the wide axes of the laws, and its last the narrow ones. In a uniform
direction, the wide axes would hide whatever happens on the narrow ones. The "core", which the first
search found, is stretched further, since what later ones add is mostly a side effect of moving it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchslice._core.pickling import stored_tuple
from torchslice.slicing.adaptive.samples import orthonormal
from torchslice.slicing.slicer import Draw

# No axis is stretched by less than this share of the mean, which keeps the frames well conditioned.
_LEAST_STRETCH = 0.1
_CORE_STRETCH = 20.0


@stored_tuple
class Subspace(NamedTuple):
    """Matrices `(..., n, n)`: the projectors on S and on its core, and the stretch into S."""

    projector: Tensor
    core: Tensor
    stretch: Tensor

    @classmethod
    def of(cls, projector: Tensor, covariances: list[Tensor], known: Subspace | None) -> Subspace:
        core = projector
        if known is not None:
            core = known.core.where((known.rank > 0)[..., None, None], projector)
        stretch = _LEAST_STRETCH * projector
        for covariance in covariances:
            within = projector @ covariance @ projector
            mean = _trace(within) / _trace(projector).clamp_min(1)
            stretch = stretch + within / mean.clamp_min(1e-300)[..., None, None]
        return cls(projector, core, stretch + _CORE_STRETCH * stretch @ core)

    @property
    def rank(self) -> Tensor:
        return rank_of(self.projector)

    def frames(self, random: Tensor) -> Draw:
        """The directions `(..., L, n)` that the uniformly `random` ones `(L, n)` become."""
        (count, dimension), rank = random.shape, self.rank
        width = rank.clamp_min(1)
        groups = (torch.arange(count, device=random.device) / width.unsqueeze(-1)).floor()
        directions = orthonormal(random.double() @ self.stretch, groups, 1e-14)
        full_step = dimension * count / (width * (count / width).ceil())
        return Draw(directions.to(random.dtype), full_step, (rank / dimension).to(random.dtype))


def rank_of(projector: Tensor) -> Tensor:
    return _trace(projector).round()


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)
