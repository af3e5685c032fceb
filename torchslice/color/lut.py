"""3-D look-up tables (3, S, S, S), indexed [channel, blue, green, red] like a .cube file."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchslice._core.interpolation import multilinear
from torchslice.color.lab import lab_to_rgb, rgb_to_lab

SIZE = 33  # nodes a side, the size that cameras, monitors and editors all accept


def identity(dtype: torch.dtype = torch.float32) -> Tensor:
    levels = torch.linspace(0, 1, SIZE, dtype=dtype, device="cpu")
    return torch.stack(torch.meshgrid(levels, levels, levels, indexing="ij")[::-1])


def look_up(table: Tensor, colors: Tensor) -> Tensor:
    """Interpolate `table` trilinearly at sRGB `colors` (N, 3)."""
    # On a CPU, torch shares out only the batch among threads.
    parts = math.gcd(len(colors), 16)
    grid = (2 * colors - 1).reshape(parts, -1, 3)
    tables = table.to(colors).expand(parts, -1, -1, -1, -1)
    return multilinear(tables, grid).movedim(1, -1).reshape(-1, 3)


def weaken(table: Tensor, strength: float) -> Tensor:
    """The table that moves each colour this fraction of its straight way in CIELAB."""
    ends = (identity(torch.float64), table.cpu().double())
    start, end = (rgb_to_lab(each.movedim(0, -1)) for each in ends)
    return lab_to_rgb(start.lerp(end, float(strength))).movedim(-1, 0).contiguous().to(table)


class Smoother:
    """Spread values known at CPU `colors` (N, 3) over the nodes, as Gaussian local means.

    This is Nadaraya–Watson regression on a grid: values and masses are deposited trilinearly on
    the nodes, blurred along each axis, and divided.
    """

    # Far from the colours the mean fades to 0, so that a stray pixel cannot bend the table.
    _PRIOR_MASS = 1e-3

    def __init__(self, colors: Tensor) -> None:
        position = colors * (SIZE - 1)
        cell = position.floor().clamp(max=SIZE - 2)
        corners = torch.cartesian_prod(*[torch.arange(2, device="cpu")] * 3)
        fraction = (position - cell)[:, None]
        self._shares = torch.where(corners == 1, fraction, 1 - fraction).prod(-1) / len(colors)
        red, green, blue = (cell.long()[:, None] + corners).flatten(0, 1).T
        self._nodes = (blue * SIZE + green) * SIZE + red
        self.mass = self._deposit(torch.ones_like(colors[:, :1]))

    def __call__(self, values: Tensor, width: float) -> Tensor:
        """`values` (N, 3) as a table; `width` is the Gaussian's deviation, in cells."""
        steps = torch.arange(SIZE, dtype=values.dtype, device="cpu")
        kernel = torch.exp(-0.5 * ((steps[:, None] - steps) / width) ** 2)
        kernel[kernel < 1e-6] = 0  # denormal products are slow
        sums = torch.cat([self._deposit(values), self.mass]) @ kernel
        sums = kernel @ (kernel @ sums).flatten(2)
        sums = sums.unflatten(2, (SIZE, SIZE))
        return sums[:3] / (sums[3] + self._PRIOR_MASS)

    def _deposit(self, values: Tensor) -> Tensor:
        amounts = (values.T[:, :, None] * self._shares).flatten(1)
        sums = [torch.bincount(self._nodes, each, minlength=SIZE**3) for each in amounts]
        return torch.stack(sums).unflatten(1, (SIZE, SIZE, SIZE))
