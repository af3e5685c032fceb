"""What every part of a fit is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch import Generator

from torchslice.flow.fitting import samples
from torchslice.flow.transforms.stages import Route
from torchslice.laws.cloud import Cloud

FEWEST_POINTS = 10  # below this nothing can be held out
HELD_OUT = 2048  # points, at most


class Settings(NamedTuple):
    max_layers: int
    tolerance: float
    shortest: bool
    covariates: int  # they are the first columns of every cloud that the user gave
    generator: Generator
    tick: Callable[[int], object]  # advances the progress bar


class Fitted(NamedTuple):
    route: Route
    trial: Route  # the same fit without the held-out points, for them to judge
    cut_short: bool  # by max_layers

    @classmethod
    def plain(cls, route: Route) -> Fitted:
        """A route for which nothing was held out."""
        return cls(route, route, cut_short=False)


def split(cloud: Cloud) -> tuple[Cloud, Cloud]:
    """Points to fit on, and points to judge by."""
    count = cloud.size - min(cloud.size // 5, HELD_OUT)
    return samples.head(cloud, count), samples.take(cloud, slice(count, None))


def can_spare(cloud: Cloud) -> bool:
    """Whether the held-out points are too few to be worth fitting again for."""
    return samples.effective_size(cloud) >= 4 * HELD_OUT
