"""Targets that name each particle's goal, fix only some states, or come at several times."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import torch

from torchslice._core.arrays import as_list
from torchslice._core.checks import check_count, check_no_gradient, check_positive
from torchslice._core.pickling import Stored
from torchslice._core.shards import Shards
from torchslice.laws.cloud import Cloud, as_shard
from torchslice.laws.pairs import checked_pair
from torchslice.laws.reading import read_law


class Paired(Stored):
    """A target in which row i is the goal of particle i. No stage of ours pairs them otherwise.

    It may be a whole target, a keyframe's, or the law of a `Marginal`.

    >>> from torchslice import steer
    >>> places = torch.tensor([[0.0], [1.0]])
    >>> steer(places, Paired(places.flip(0))).final.flatten()
    tensor([1., 0.])
    """

    def __init__(self, points: Any) -> None:
        if isinstance(points, Paired | Marginal | Keyframes):
            raise ValueError(
                f"Paired holds points, got a {type(points).__name__}. Put it inside, as in "
                "Marginal(Paired(points), states) or Keyframes({time: Paired(points)})."
            )
        if as_shard(points, "Paired's points").weights is not None:
            raise ValueError(
                "Paired takes no weights: each goal has its particle's. Pass the points alone."
            )
        self.points = points

    def __repr__(self) -> str:
        return "Paired(...)"


class Marginal(Stored):
    """A target for some of the states. The others end wherever is cheapest.

    Args:
        law: Anything that may be a target, with one column for each of `states`.
        states: Their indices in the system's state, from 0.

    >>> from torchslice import LinearSystem, steer
    >>> place = Marginal(torch.ones(1, 1), states=[0])
    >>> steer(torch.zeros(1, 2), place, LinearSystem.integrator_chain(2)).final
    tensor([[1.0000, 1.5000]])
    """

    def __init__(self, law: Any, states: Any) -> None:
        if isinstance(law, Marginal | Keyframes):
            raise ValueError(
                f"A Marginal holds a law, got a {type(law).__name__}. "
                "For several times, use Keyframes({time: Marginal(law, states), ...})."
            )
        listed = as_list(states, "states")
        self.law = law
        self.states = tuple(check_count(state, "Each of states", 0) for state in listed)
        dimension = read_law(_unpaired(law), "The Marginal's law").dimension
        if not len(set(self.states)) == len(self.states) == dimension:
            raise ValueError(
                f"states must name a different state for each of the law's {dimension} columns, "
                f"got {list(self.states)}."
            )

    def __repr__(self) -> str:
        return f"Marginal(states={list(self.states)})"


class Keyframes(Stored):
    """A target at each of several times, the last of which is the horizon.

    Particles pass through a `Marginal` without stopping. Any other target fixes the whole state.
    A pair of times is a hold: the particles arrive at rest at the first, and stay until the second.

    >>> from torchslice import steer
    >>> there_and_back = Keyframes({1.0: torch.ones(1, 1), 2.0: torch.zeros(1, 1)})
    >>> steer(torch.zeros(1, 1), there_and_back).energy
    tensor(2.)
    """

    def __init__(self, targets: Mapping[Any, Any]) -> None:
        if not isinstance(targets, Mapping) or not targets:
            raise ValueError(
                "Keyframes takes a dictionary from times to targets, as in {2: ring, 5: word}, "
                f"got {'an empty ' * isinstance(targets, Mapping)}{type(targets).__name__}."
            )
        if any(isinstance(target, Keyframes) for target in targets.values()):
            raise ValueError("Keyframes cannot hold Keyframes. Merge their dictionaries.")
        timed = sorted(
            ((_span(key), each) for key, each in targets.items()), key=lambda item: item[0]
        )
        for ((start, end), _), ((later, _), _) in pairwise(timed):
            if later == start:
                raise ValueError("Two keyframes have the same time. Give each time one target.")
            if later <= end:
                raise ValueError(
                    f"The keyframe at {later:g} comes within the hold from {start:g} to {end:g}. "
                    "Leave time to fly between them."
                )
        self.targets = {span if span[0] < span[1] else span[0]: target for span, target in timed}

    def __repr__(self) -> str:
        return f"Keyframes(times={list(self.targets)})"


def _span(key: Any) -> tuple[float, float]:
    """The first and the last time of a keyframe, which differ for a hold."""
    given = key if isinstance(key, tuple) else (key, key)
    for time in given:
        check_no_gradient(time, "a keyframe's time")
    times = [check_positive(time, "A keyframe's time (the source stands at 0)") for time in given]
    if len(times) != 2 or times[0] > times[1]:
        raise ValueError(f"A hold has a first and a later time, such as (5, 10), got {key!r}.")
    return times[0], times[1]


class Frame(NamedTuple):
    """One law of a target, for these states at this time. No time means the horizon."""

    time: float | None
    states: tuple[int, ...]
    law: Any
    is_paired: bool = False
    until: float | None = None  # the end of a hold
    places: int | None = None  # how many rows are the user's, if the others are for spares

    @property
    def end(self) -> float | None:
        return self.until or self.time


def _unpaired(law: Any) -> Any:
    return law.points if isinstance(law, Paired) else law


def frames_of(target: Any, dimension: int) -> list[Frame]:
    """Any target as frames in order of time. Their laws are as the user gave them."""
    frames = []
    for key, law in target.targets.items() if isinstance(target, Keyframes) else [(None, target)]:
        time, until = key if isinstance(key, tuple) else (key, None)
        states = law.states if isinstance(law, Marginal) else tuple(range(dimension))
        if max(states) < dimension:
            own = law.law if isinstance(law, Marginal) else law
            frames.append(Frame(time, states, _unpaired(own), isinstance(own, Paired), until))
        else:
            raise ValueError(
                f"The Marginal names state {max(states)}, but the source has only the states 0 "
                f"to {dimension - 1}. Give the source a column for every state of the system."
            )
    return frames


def checked_frames(source: Any, target: Any, shards: Shards) -> tuple[Cloud, list[Frame]]:
    """Like `checked_pair`, for any target. The source takes the batch shape and dtype of all."""
    if not isinstance(target, Paired | Marginal | Keyframes):
        cloud, law = checked_pair(source, target, shards, values=True)
        return cloud, frames_of(law, cloud.dimension)
    whole = as_shard(source, "source")
    cloud, frames = checked_pair(source, source, shards, values=True)[0], []
    for frame in frames_of(target, cloud.dimension):
        part = cloud.with_points(cloud.points[..., list(frame.states)])
        if whole.columns is not None:
            part.columns = tuple(whole.columns[state] for state in frame.states)
        try:
            part, law = checked_pair(part, frame.law, shards, values=True)
            law = _with_weights_of(part, law) if frame.is_paired else law
        except ValueError as error:
            if frame.time is None:
                raise
            hint = " A target for some of the states is a Marginal." * ("dimension" in str(error))
            raise ValueError(f"At the keyframe t = {frame.time:g}: {error}{hint}") from None
        rows = part.points.shape[:-1]
        cloud = cloud.with_points(cloud.points.to(part.points.dtype).expand(*rows, -1))
        frames.append(frame._replace(law=law))
    dtypes = [cloud.points.dtype if isinstance(f.law, Cloud) else torch.float64 for f in frames]
    return cloud, [f._replace(law=f.law.to(dtype)) for f, dtype in zip(frames, dtypes, strict=True)]


def _with_weights_of(source: Cloud, goals: Any) -> Cloud:
    if goals.size != source.size:
        raise ValueError(
            f"Paired has {goals.size} goals, but the source has {source.size} particles. Give one "
            "row for each, in the source's order."
        )
    return source.with_points(goals.points.expand_as(source.points))
