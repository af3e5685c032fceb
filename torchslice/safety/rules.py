"""Sort the constraints by what they limit: the input, the velocity or the position."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchslice._core.devices import send
from torchslice.constraints import Constraint, Obstacle, Separation
from torchslice.constraints.base import OnColumns
from torchslice.constraints.gauge import Gauge
from torchslice.constraints.shapes import BallShape, BoxShape
from torchslice.safety.convex import Convex
from torchslice.safety.plant import Chain


@dataclass
class Region:
    """Gathers the half-spaces, and the balls about the origin, that limit one kind of vector."""

    dimension: int
    names: list[str] = field(default_factory=list)
    faces: list[list[float]] = field(default_factory=list)  # a normal, then its bound
    balls: list[list[float]] = field(default_factory=list)  # 1 on each axis read, then the radius

    def add_face(self, name: str, axis: int, sign: float, bound: float) -> None:
        self.names.append(name)
        self.faces.append([sign * (each == axis) for each in range(self.dimension)] + [bound])

    def add_ball(self, name: str, axes: list[int], radius: float) -> None:
        self.names.append(name)
        self.balls.append([float(each in axes) for each in range(self.dimension)] + [radius])

    def convex(self, device: torch.device) -> Convex:
        faces, balls = (
            _table(rows, self.dimension + 1, device) for rows in (self.faces, self.balls)
        )
        masks = balls[:, :-1]
        return Convex(
            faces[None, :, :-1], faces[None, :, -1], masks, 0 * masks[None], balls[None, :, -1]
        )

    def largest(self) -> float:
        """The largest of its bounds and radii, or 0."""
        return max((abs(row[-1]) for row in self.faces + self.balls), default=0.0)

    def is_bounded(self) -> bool:
        return all(
            any(ball[axis] for ball in self.balls) or {-1, 1} <= {face[axis] for face in self.faces}
            for axis in range(self.dimension)
        )

    def room_around(self, point: Tensor) -> float:
        """The radius of the largest ball about `point` that keeps these limits."""
        if not self.names:
            return math.inf
        return -float(self.convex(point.device).excess(point[None]).max())


class Rules:
    """The constraints of one plant, on its axes, with their numbers on one device.

    Attributes:
        inputs, speeds, arena: The convex limits on the input, the velocity and the position.
        separations: For each `Separation`, 1 on the axes that it reads, the factors that make it a
            ball if it is not one, and that ball's radius.
        turning_axes: The axes in which particles can pass each other.
        boxes: For each ball and box, its low corner, its high corner and its clearance, in one row.
            A ball is a point whose clearance includes its radius. An axis not read is unbounded.
        fields: The axes and the gauge of every other obstacle.
        input_room: How far the input may go from trim, in its worst direction.
        speed_room: How far the velocity may go from rest, in its worst direction.
        length, finest: The largest separation or clearance, and the least that is not 0.
        current: The drift of the position, which the filter counts as part of the velocity.
    """

    def __init__(
        self, chain: Chain, constraints: Sequence[Constraint], device: torch.device
    ) -> None:
        self.chain, self.constraints, self.device = chain, tuple(constraints), device
        self.dimension = dimension = len(chain.positions)
        self.separations: list[tuple[Tensor, Tensor | None, float]] = []
        self.turning_axes: list[int] = []
        self.fields: list[tuple[list[int], Gauge]] = []
        self._boxes: list[list[float]] = []
        inputs, speeds, arena = Region(dimension), Region(dimension), Region(dimension)
        self._groups = [
            (inputs, list(range(chain.states, chain.states + dimension))),
            (speeds, chain.velocities),
            (arena, chain.positions),
        ]
        for constraint in constraints:
            self._add(constraint, constraint.gauge(chain.states, dimension))
        self.inputs, self.speeds, self.arena = (each.convex(device) for each, _ in self._groups)
        self.boxes = _table(self._boxes, 2 * dimension + 1, device)
        self.input_names, self.speed_names = (
            " and ".join(dict.fromkeys(each.names)) for each in (inputs, speeds)
        )
        self.input_room = inputs.room_around(chain.trim)
        self.speed_room = speeds.room_around(-chain.drift[chain.positions])
        self.largest_input = inputs.largest() if inputs.is_bounded() else math.inf
        self.largest_speed = speeds.largest()
        lengths = [each[-1] for each in self._boxes] + [each[-1] for each in self.separations]
        self.length = max([0.0, *lengths])
        lengths += [each.clearance for each in constraints if isinstance(each, Obstacle)]
        self.finest = min((each for each in lengths if each > 0), default=math.inf)
        self.trim, self.current = (
            send(each, device) for each in (chain.trim, chain.drift[chain.positions])
        )
        self.speeds = self.speeds.placed(self.current[None])

    def _add(self, constraint: Constraint, gauge: Gauge) -> None:
        check_built_in(constraint)
        if isinstance(constraint, Separation):
            axes = self._axes(constraint, gauge)
            weights = torch.zeros(self.dimension, dtype=torch.float64, device="cpu")
            weights[axes] = gauge.stretched(weights.new_ones(len(axes)))
            weights = send(weights, self.device)
            stretch = None if gauge.stretch is None else weights
            self.separations.append((weights.sign(), stretch, gauge.size or 0.0))
            self.turning_axes = max(self.turning_axes, sorted(axes), key=len)
        elif isinstance(constraint, Obstacle):
            self._add_obstacle(constraint, gauge)
        elif gauge.kind == "point" and gauge.extent is not None:
            self._add_box_limit(gauge.name, gauge.columns, gauge.extent)
        elif gauge.kind == "point" and gauge.shape == "concave" and gauge.size is not None:
            region, axes = self._group(constraint, gauge.columns)
            region.add_ball(gauge.name, axes, gauge.size)
        else:
            raise _refusal(constraint, "which is neither a box nor a ball")

    def _add_box_limit(self, name: str, columns: list[int], corners: Tensor) -> None:
        for column, (low, high) in zip(columns, corners.T.tolist(), strict=True):
            region, members = next(group for group in self._groups if column in group[1])
            for sign, bound in (-1.0, -low), (1.0, high):
                if math.isfinite(bound):
                    region.add_face(name, members.index(column), sign, bound)

    def _add_obstacle(self, obstacle: Obstacle, gauge: Gauge) -> None:
        axes, shape = self._axes(obstacle, gauge), obstacle.signed_distance
        if isinstance(shape, BallShape):
            corners, clearance = shape.centre.expand(2, -1), shape.radius + obstacle.clearance
        elif isinstance(shape, BoxShape):
            corners, clearance = shape.extent, obstacle.clearance
        else:
            self.fields.append((axes, gauge))
            return
        whole = corners.new_tensor([[-math.inf], [math.inf]]).repeat(1, self.dimension)
        whole[:, axes] = corners
        self._boxes.append([*whole.flatten().tolist(), clearance])

    def _group(self, constraint: Constraint, columns: list[int]) -> tuple[Region, list[int]]:
        for region, members in self._groups:
            if set(columns) <= set(members):
                return region, [members.index(column) for column in columns]
        raise ValueError(
            f"SafetyFilter does not cover {constraint!r}, whose norm mixes positions and "
            f"velocities. Name only one kind, such as states={self.chain.velocities} for the speed."
        )

    def _axes(self, constraint: Constraint, gauge: Gauge) -> list[int]:
        positions = self.chain.positions
        if not set(gauge.columns) <= set(positions):
            raise ValueError(
                f"SafetyFilter does not cover {constraint!r}, which reads velocities. "
                f"Name only positions, such as states={positions}."
            )
        return [positions.index(column) for column in gauge.columns]


def check_built_in(constraint: Constraint) -> None:
    if type(constraint).slack not in (OnColumns.slack, Separation.slack):
        raise _refusal(constraint, f"since {type(constraint).__name__} has a slack of its own")


def _refusal(constraint: Constraint, reason: str) -> ValueError:
    return ValueError(
        f"SafetyFilter does not cover {constraint!r}, {reason}. Leave it out, or write it as one "
        "of torchslice.constraints: any rule on the position alone is an Obstacle(function)."
    )


def _table(rows: list[list[float]], width: int, device: torch.device) -> Tensor:
    return send(torch.tensor(rows, dtype=torch.float64, device="cpu").reshape(-1, width), device)
