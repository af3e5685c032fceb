"""A pair of Gaussian laws as checked float64 means and covariances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslice._core.pickling import Stored
from torchslice.control import linalg
from torchslice.laws.mixture import GaussianMixture
from torchslice.laws.pairs import aligned_pair
from torchslice.laws.reading import as_law

# Beyond this, float64 leaves fewer than four digits of the variance along the narrowest direction.
_WORST_CONDITION = 1e12


@dataclass(frozen=True, eq=False)
class Moments(Stored):
    """A mean `(..., n)` and a covariance `(..., n, n)`."""

    mean: Tensor
    covariance: Tensor

    def transformed(self, matrix: Tensor) -> Moments:
        covariance = linalg.symmetrized(matrix @ self.covariance @ matrix.mT)
        return Moments((matrix @ self.mean[..., None])[..., 0], covariance)

    def require_sliceable(self, name: str) -> None:
        """Refuse a badly conditioned covariance. Slices mix the coordinates, so units matter."""
        eigenvalues = torch.linalg.eigvalsh(self.covariance.detach())
        if (eigenvalues[..., 0] * _WORST_CONDITION <= eigenvalues[..., -1]).any():
            raise ValueError(
                f"The covariance of {name} is not positive definite to the precision slicing "
                f"needs: its condition number exceeds {_WORST_CONDITION:g}. Rescale the states."
            )


def read_gaussians(source: Any, target: Any) -> tuple[Moments, Moments, Tensor]:
    """Both laws on the CPU with one batch shape, and a tensor of the results' dtype and device."""
    first, second = _read(source, "source"), _read(target, "target")
    n, batch = first.dimension, aligned_pair(first.means, second)[0].batch_shape
    pair = []
    for law, name in ((first, "source"), (second, "target")):
        wide = law.to("cpu", torch.float64)
        covariance = linalg.symmetrized(wide.covariances[..., 0, :, :])
        singular = linalg.is_singular(covariance)
        if singular.any():
            raise ValueError(
                f"The covariance of {name} must be positive definite, but it has no positive "
                f"variance along {linalg.weakest_direction(covariance[singular][0])}. "
                "Add a small multiple of the identity."
            )
        pair.append(
            Moments(wide.means[..., 0, :].expand(*batch, n), covariance.expand(*batch, n, n))
        )
    dtype = torch.promote_types(first.covariances.dtype, second.covariances.dtype)
    return pair[0], pair[1], first.covariances.new_empty(0, dtype=dtype)


def _read(value: Any, name: str) -> GaussianMixture:
    law = as_law(value, name) if isinstance(value, torch.distributions.Distribution) else None
    if not isinstance(law, GaussianMixture) or law.means.shape[-2] != 1:
        raise ValueError(
            f"{name} must be a torch.distributions.MultivariateNormal, got {type(value).__name__}. "
            "For other laws, give particles as both source and target to a particle method."
        )
    return law


def matrix_of(linear: Callable[[float, Tensor], Tensor], t: float, dimension: int) -> Tensor:
    """The matrix at time `t` of a system's linear map of rows."""
    return linear(t, torch.eye(dimension, dtype=torch.float64, device="cpu")).mT
