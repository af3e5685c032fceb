"""Weighted samples."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Tensor
    weights: Tensor | None = None
