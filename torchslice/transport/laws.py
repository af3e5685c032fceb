"""The laws that can be a target: weighted samples, and Gaussian mixtures in closed form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributions

from torchslice.checks import check_finite
from torchslice.cloud import Cloud, as_shard, check_cloud


@dataclass(frozen=True, eq=False)
class GaussianMixture:
    """Weights `(..., C)`, means `(..., C, n)` and covariances `(..., C, n, n)`."""

    weights: Tensor
    means: Tensor
    covariances: Tensor

    @property
    def dimension(self) -> int:
        return self.means.shape[-1]

    @property
    def components(self) -> int:
        return self.means.shape[-2]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(
            self.weights.shape[:-1], self.means.shape[:-2], self.covariances.shape[:-3]
        )

    def to(self, *args: Any, **kwargs: Any) -> GaussianMixture:
        parts = self.weights, self.means, self.covariances
        return GaussianMixture(*(part.to(*args, **kwargs) for part in parts))

    def transformed(self, matrix: Tensor) -> GaussianMixture:
        """The law of `matrix @ x`."""
        matrix = matrix.to(self.means)
        covariances = matrix @ self.covariances @ matrix.mT
        return GaussianMixture(self.weights, self.means @ matrix.mT, covariances)

    def standardized(self, centre: Tensor, scale: Tensor) -> GaussianMixture:
        """The law of `(x - centre) / scale`, both `(..., n)`."""
        scale = scale.unsqueeze(-2)
        covariances = self.covariances / (scale.unsqueeze(-1) * scale.unsqueeze(-2))
        return GaussianMixture(
            self.weights, (self.means - centre.unsqueeze(-2)) / scale, covariances
        )


Law = Cloud | GaussianMixture


def law_tensors(law: Law) -> list[Tensor]:
    """The tensors of `law` that gradients can reach."""
    return [law.points] if isinstance(law, Cloud) else [law.weights, law.means, law.covariances]


def needs_grad(law: Law, *others: Tensor) -> bool:
    return torch.is_grad_enabled() and any(t.requires_grad for t in (*law_tensors(law), *others))


def _gaussian_parameters(value: distributions.Distribution, name: str) -> tuple[Tensor, Tensor]:
    if isinstance(
        value, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal
    ):
        return value.mean, value.covariance_matrix
    diagonal = isinstance(value, distributions.Independent) and len(value.event_shape) == 1
    if diagonal and isinstance(getattr(value, "base_dist", None), distributions.Normal):
        return value.mean, torch.diag_embed(value.variance)
    raise ValueError(
        f"{name} must be a MultivariateNormal or a MixtureSameFamily of them to have analytic "
        f"quantiles, got {type(value).__name__}. Pass samples of it instead."
    )


def read_law(value: Any, name: str) -> Law:
    """`value` as a law, with only its shape checked."""
    if isinstance(value, GaussianMixture):
        return value
    if isinstance(value, distributions.MixtureSameFamily):
        means, covariances = _gaussian_parameters(value.component_distribution, name)
        return GaussianMixture(value.mixture_distribution.probs, means, covariances)
    if isinstance(value, distributions.Distribution):
        mean, covariance = _gaussian_parameters(value, name)
        return GaussianMixture(mean.new_ones(1), mean.unsqueeze(-2), covariance.unsqueeze(-3))
    return as_shard(value, name)


def check_law(law: Law, name: str, *, values: bool = True) -> None:
    if isinstance(law, Cloud):
        check_cloud(law, name, values=values)
    elif values:
        check_finite(law.means, f"The mean of {name}")
        check_finite(law.covariances, f"The covariance of {name}")


def as_law(value: Any, name: str) -> Law:
    """A tensor, an array, a Cloud or a Gaussian distribution as a fully checked law."""
    law = read_law(value, name)
    check_law(law, name)
    return law


def read_pair(source: Any, target: Any) -> tuple[Cloud, Law]:
    """Both laws on one device, with the source broadcast to their common batch shape and dtype."""
    cloud, law = as_shard(source, "source"), read_law(target, "target")
    if cloud.dimension != law.dimension:
        raise ValueError(
            f"source and target must have the same dimension, but source has {cloud.dimension} "
            f"coordinates and target has {law.dimension}. Points are rows: (..., N, n)."
        )
    try:
        batch = torch.broadcast_shapes(cloud.batch_shape, law.batch_shape)
    except RuntimeError:
        raise ValueError(
            f"The batch shapes of source, {tuple(cloud.batch_shape)}, and target, "
            f"{tuple(law.batch_shape)}, do not broadcast. Add or expand a batch dimension."
        ) from None
    points = cloud.points
    if isinstance(law, GaussianMixture):
        law = law.to(points.device, torch.float64)
    elif law.points.device != points.device:
        raise ValueError(
            f"source is on {points.device} but target is on {law.points.device}. "
            "Move one of them with .to()."
        )
    else:
        points = points.to(torch.promote_types(points.dtype, law.points.dtype))
        law = law.to(points.dtype)
    if points.shape[:-2] != batch:
        points = points.expand(*batch, -1, -1)
    return cloud.with_points(points), law
