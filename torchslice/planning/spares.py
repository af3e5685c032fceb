"""Formations with fewer places than particles: each spare particle gets a place to wait.

A rectangular assignment chooses the particles that are nearest to the places. The others stay where
the keyframe before left them, or move to the nearest point that is clear of the places, of each
other and of the obstacles. A point in plain sight is preferred, since one behind a wall may be out
of reach. The formation then has a row for everybody, and is planned as usual.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchslice.constraints.gauge import Gauge
from torchslice.laws.cloud import Cloud
from torchslice.laws.targets import Frame
from torchslice.planning.constrained.routes.free_space import FreeSpace
from torchslice.transport.assignment.matching import has_even_weights

_MOST_PAIRS = 25_000_000  # of a particle and a place; the assignment keeps a cost for each
# A spare that must move keeps this many separations from the others, since less would hem them in.
# Where no such point is in sight, the least will do.
_ROOM, _LEAST_ROOM = 1.5, 1.05
# It tries so many points in a box round it, which doubles so often.
_TRIES, _DOUBLINGS = 1024, 12


def with_spares(source: Cloud, frames: Sequence[Frame], gauges: list[Gauge]) -> list[Frame]:
    """The frames, with waiting places added after the rows of each formation that is too small."""
    filled = [Frame(0.0, tuple(range(source.dimension)), source)]
    for frame in frames:
        if isinstance(frame.law, Cloud) and frame.law.size < source.size:
            _check(source, frame.law)
            active = [g for g in gauges if g.applies_between(frame.time or 0.0, frame.end or 0.0)]
            points = _filled(frame, filled, active)
            frame = frame._replace(law=source.with_points(points), places=frame.law.size)
        filled.append(frame)
    return filled[1:]


def _check(source: Cloud, places: Cloud) -> None:
    if not (has_even_weights(source) and has_even_weights(places)):
        raise ValueError("spares=True gives each place one particle, so leave out the weights.")
    if source.size * places.size > _MOST_PAIRS:
        raise ValueError(
            f"spares=True compares at most {_MOST_PAIRS:,} pairs of a particle and a place, but "
            f"these are {source.size * places.size:,}. Add waiting places to the target yourself."
        )


def _filled(frame: Frame, earlier: list[Frame], gauges: list[Gauge]) -> Tensor:
    """In all but their positions, the spares take the formation's mean, such as a speed of 0."""
    from scipy.optimize import linear_sum_assignment

    source, states = earlier[0].law, _position_states(frame, gauges)
    known = (f for f in reversed(earlier) if isinstance(f.law, Cloud) and f.law.size == source.size)
    before = next(f for f in known if set(states) <= set(f.states))
    rows = source.points.shape[:-2]
    own, here = ([f.states.index(state) for state in states] for f in (frame, before))
    members = []
    for places, others in zip(
        *(
            f.law.points.expand(*rows, -1, -1).reshape(-1, *f.law.points.shape[-2:])
            for f in (frame, before)
        ),
        strict=True,
    ):
        taken, others = places[:, own].detach(), others[:, here].detach()
        costs = torch.cdist(taken.double(), others.double()).square().numpy(force=True)
        is_spare = ~np.isin(np.arange(source.size), linear_sum_assignment(costs)[1])
        waiting = others.numpy(force=True)[is_spare].astype(float)
        spares = places.mean(0).repeat(len(waiting), 1)
        spares[:, own] = spares.new_tensor(
            _cleared(waiting, taken.numpy(force=True), states, gauges)
        )
        members.append(torch.cat([places, spares]))
    return torch.stack(members).view(*rows, source.size, -1)


def _position_states(frame: Frame, gauges: list[Gauge]) -> list[int]:
    """Those that a separation or an obstacle reads; or else all that the frame gives."""
    read = {state for gauge in gauges if gauge.kind != "point" for state in gauge.columns}
    return sorted(read & set(frame.states) or frame.states)


def _cleared(
    spares: np.ndarray, places: np.ndarray, states: list[int], gauges: list[Gauge]
) -> np.ndarray:
    """The spares' positions, with each one that is in the way moved to the nearest clear point."""
    from scipy.spatial import KDTree

    low, high = _fenced(states, gauges)
    gauges = [gauge for gauge in gauges if set(gauge.columns) <= set(states)]
    radii = np.zeros(len(states))
    for gauge in (gauge for gauge in gauges if gauge.kind == "pair"):
        axes = [states.index(column) for column in gauge.columns]
        own = gauge.size / gauge.stretched(torch.ones(len(axes), device="cpu").double()).numpy()
        radii[axes] = np.maximum(radii[axes], own)
    # In these units the separation is 1. With none, no two points are too near.
    scale = np.divide(1, radii, out=0 * radii, where=radii > 0)

    def is_allowed(points: np.ndarray) -> np.ndarray:
        is_allowed = ((low <= points) & (points <= high)).all(1)
        for gauge in (gauge for gauge in gauges if gauge.kind != "pair"):
            values = torch.from_numpy(points[:, [states.index(each) for each in gauge.columns]])
            is_allowed &= gauge.slack(values).numpy(force=True) >= 0
        return is_allowed

    def gaps(points: np.ndarray, others: np.ndarray, neighbour: int = 1) -> np.ndarray:
        found = KDTree(others * scale).query(points * scale, [neighbour])[0][:, 0]
        return found if scale.any() else np.full(len(points), np.inf)

    stays = is_allowed(spares) & (gaps(spares, places) >= _ROOM) & (gaps(spares, spares, 2) >= 1)
    taken = np.concatenate([places, spares[stays]])
    sobol = torch.quasirandom.SobolEngine(len(states), scramble=True, seed=0)
    offsets = 2 * sobol.draw(_TRIES, dtype=torch.float64).numpy(force=True) - 1
    offsets = offsets[np.linalg.norm(offsets, axis=1).argsort()]
    reach = 2 * _ROOM * (radii.max() or np.ptp(np.r_[places, spares], axis=0).max() / 64)
    space = FreeSpace(gauges, torch.full((max(states) + 1,), reach, device="cpu"))
    wishes = [(_ROOM, True), (_LEAST_ROOM, True)] * bool(space.walls)
    wishes += [(_ROOM, False), (_LEAST_ROOM, False)]

    def is_seen(start: np.ndarray, points: np.ndarray) -> np.ndarray:
        axes = [states.index(column) for column in space.columns]
        first, ends = torch.from_numpy(start[axes]), torch.from_numpy(points[:, axes])
        return (space.blocked_at(first.expand_as(ends), ends) < 0).numpy()

    for row in np.flatnonzero(~stays):
        # If none is clear it stays, and the diagnosis of the plan names it.
        for (room, in_sight), doubling in product(wishes, range(_DOUBLINGS)):
            tried = spares[row] + offsets * reach * 2**doubling
            clear = tried[is_allowed(tried) & (gaps(tried, taken) >= room)]
            if len(clear := clear[is_seen(spares[row], clear)] if in_sight else clear):
                spares[row] = clear[0]
                break
        taken = np.concatenate([taken, spares[row, None]])
    return spares


def _fenced(states: list[int], gauges: list[Gauge]) -> np.ndarray:
    """The corners of the box that all the bounds leave these states, whatever else they read."""
    corners = np.array([[-np.inf], [np.inf]]).repeat(len(states), 1)
    for gauge in gauges:
        if gauge.kind == "point" and gauge.extent is not None:
            for state, (low, high) in zip(gauge.columns, gauge.extent.T.tolist(), strict=True):
                if state in states:
                    own = corners[:, states.index(state)]
                    own[:] = max(own[0], low), min(own[1], high)
    return corners
