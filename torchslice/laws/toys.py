"""Named toy laws (normal, eight Gaussians, two moons), so that a config needs no data file."""

from __future__ import annotations

import math
import re

import torch
from torch import Tensor


def _eight_gaussians(count: int) -> Tensor:
    angle = torch.randint(8, (count, 1)) * (math.pi / 4)
    return 3 * torch.cat([angle.cos(), angle.sin()], 1) + 0.25 * torch.randn(count, 2)


def _moons(count: int) -> Tensor:
    angle, side = math.pi * torch.rand(count, 1), 2 * torch.randint(2, (count, 1)) - 1
    arc = torch.cat([2 * angle.cos() - 1, 2 * angle.sin() - 0.5], 1)
    return side * arc + 0.1 * torch.randn(count, 2)


_SHAPES = {
    "normal": lambda count: torch.empty(count, 0),
    "eight_gaussians": _eight_gaussians,
    "moons": _moons,
}
NAMES = tuple(_SHAPES)


def is_toy(value: object) -> bool:
    return isinstance(value, str) and value.partition(":")[0] in _SHAPES


def sample_toy(name: str, count: int, dimension: int = 2) -> Tensor:
    """`count` points of "NAME" or "NAME:DIMENSION". Columns past the shape's are standard normal.

    >>> sample_toy("moons:5", 3).shape
    torch.Size([3, 5])
    """
    kind, colon, size = name.partition(":")
    shape = _SHAPES[kind](count)
    least = max(shape.shape[1], 1)
    if colon:
        if not re.fullmatch(r" *[0-9]{1,4}", size) or int(size) < least:
            raise ValueError(f"the dimension in {name!r} must be from {least} to 9999.")
        dimension = int(size)
    elif kind != "normal":
        return shape
    return torch.cat([shape, torch.randn(count, dimension - shape.shape[1])], 1)
