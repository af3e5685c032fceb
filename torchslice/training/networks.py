"""A small network for configs to name."""

from __future__ import annotations

from itertools import pairwise

from torch import Tensor, nn

from torchslice.checks import check_count


class MLP(nn.Module):
    """`depth` hidden layers of `width` units with SiLU, from (..., inputs) to (..., outputs).

    >>> import torch
    >>> MLP(4, 2)(torch.zeros(5, 4)).shape
    torch.Size([5, 2])
    """

    def __init__(self, inputs: int, outputs: int, *, width: int = 128, depth: int = 3) -> None:
        super().__init__()
        sizes = [
            check_count(inputs, "inputs"),
            *[check_count(width, "width")] * check_count(depth, "depth", 0),
        ]
        hidden = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.SiLU())]
        self.layers = nn.Sequential(*hidden, nn.Linear(sizes[-1], check_count(outputs, "outputs")))

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)
