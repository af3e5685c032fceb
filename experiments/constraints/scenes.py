"""The tasks. Each states its obstacles twice: for the planner, and in NumPy for the replay."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.spatial import KDTree

import torchslice as ts
from torchslice.constraints import Constraint, InputLimit, Obstacle, Separation, StateLimit


@dataclass
class Scene:
    """`starts` and `goals` are positions `(N, d)`. With `order` 2, both are at rest."""

    starts: np.ndarray
    goals: np.ndarray
    order: int = 1
    horizon: float = 1.0
    separation: float | None = None
    speed: float | None = None
    acceleration: float | None = None
    obstacles: list[Constraint] = field(default_factory=list)
    walls: list[Callable[[np.ndarray], np.ndarray]] = field(default_factory=list)
    is_paired: bool = False

    def constraints(self) -> list[Constraint]:
        d = self.starts.shape[1]
        listed: list[Constraint] = list(self.obstacles)
        if self.separation:
            listed.append(Separation(self.separation, range(d)))
        if self.speed and self.order == 2:
            listed.append(StateLimit(self.speed, range(d, 2 * d)))
        if limit := (self.acceleration if self.order == 2 else self.speed):
            listed.append(InputLimit(limit))
        return listed

    def steer(self, *, free: bool = False, times: int = 60) -> ts.Trajectory:
        d = self.starts.shape[1]
        source, goals = (
            np.pad(each, ((0, 0), (0, d * self.order - d))) for each in (self.starts, self.goals)
        )
        system = ts.LinearSystem.integrator_chain(self.order, d, self.horizon)
        target = ts.Paired(goals) if self.is_paired else goals
        rules = [] if free else self.constraints()
        return ts.steer(source, target, system, 0, times=times, constraints=rules)

    def add_ball(self, centre: np.ndarray, radius: float) -> None:
        self.obstacles.append(Obstacle.ball(centre, radius))
        self.walls.append(lambda p: np.linalg.norm(p - centre, axis=-1) - radius)

    def add_box(self, low: np.ndarray, high: np.ndarray) -> None:
        self.obstacles.append(Obstacle.box(low, high))
        self.walls.append(lambda p: np.maximum(low - p, p - high).max(-1))

    def add_function(self, function: Callable) -> None:
        self.obstacles.append(Obstacle(function))
        self.walls.append(function)


def lattice(count: int, spacing: float) -> np.ndarray:
    side = math.ceil(count**0.5)
    points = spacing * np.stack(np.divmod(np.arange(count), side), -1)
    return points - points.mean(0)


def drones(count: int, spacing: float = 3.0, separation: float | None = 2.5) -> Scene:
    """From a grid on the ground to a sphere that hovers one radius above it."""
    heights, angles = (
        1 - (2 * np.arange(count) + 1) / count,
        math.pi * (3 - 5**0.5) * np.arange(count),
    )
    sphere = np.c_[
        np.sqrt(1 - heights**2)[:, None] * np.c_[np.cos(angles), np.sin(angles)], heights
    ]
    radius = spacing / KDTree(sphere).query(sphere, 2)[0][:, 1].min()
    starts = np.pad(lattice(count, spacing), ((0, 0), (0, 1)))
    goals = radius * (sphere + np.array([0, 0, 2]))
    order = ts.match(starts, goals).numpy()
    longest = np.linalg.norm(goals[order] - starts, axis=1).max()
    return Scene(starts, goals, 2, 1.35 * longest / 6, separation, 6.0, 2.0)


def _ellipse(a: float, b: float, p):
    return 20 * (p[..., 0] - a) ** 2 + (p[..., 1] - b) ** 2 - 90


def _neck(p):
    return 5 * p[..., 0] ** 2 + 0.36 - p[..., 1] ** 2


def _gaussians(count: int, mean: list[float], variance: float, seed: int) -> Scene:
    noise = np.random.default_rng(seed).normal(size=(2, count, 2)) * variance**0.5
    return Scene(noise[0] - mean, noise[1] + mean)


def ellipses(count: int, seed: int) -> Scene:
    scene = _gaussians(count, [11, 1], 1 / 2, seed)
    for centre in (5, 6), (-5, -6):
        scene.add_function(partial(_ellipse, *centre))
    return scene


def neck(count: int, seed: int) -> Scene:
    scene = _gaussians(count, [7, 0], 1 / 5, seed)
    scene.add_function(_neck)
    return scene


def door(count: int, width: float = 3.0) -> Scene:
    """Robots of diameter 1 change rooms. `width` is what the door leaves for their centres."""
    block = lattice(count, 1.5)
    shift = np.array([block[:, 0].max() + 4, 0])
    scene = Scene(block - shift, block + shift, horizon=60.0, separation=1.0)
    scene.add_box(np.array([-0.75, width / 2]), np.array([0.75, 1000]))
    scene.add_box(np.array([-0.75, -1000]), np.array([0.75, -width / 2]))
    return scene


def solvable(seed: int) -> Scene:
    """A scene with a known solution, in which obstacles block a third of the straight paths."""
    random = np.random.default_rng(seed)
    while True:
        scene = _round_known_paths(random)
        goals = scene.goals[ts.match(scene.starts, scene.goals).numpy()]
        lines = np.linspace(scene.starts, goals, 100)
        if np.any([wall(lines) < 0 for wall in scene.walls] or [[[0]]], (0, 1)).mean() > 1 / 3:
            return scene


def _round_known_paths(random: np.random.Generator) -> Scene:
    """Random curved paths come first; the constraints then leave them 10 % to spare."""
    d, order, count = random.choice([2, 3]), random.choice([1, 2]), random.integers(10, 60)
    times = np.linspace(0, 1, 401)
    bernstein = np.stack([math.comb(5, k) * times**k * (1 - times) ** (5 - k) for k in range(6)], 1)
    separation, shift = random.uniform(0.4, 1.0), np.eye(d)[0] * random.uniform(0, 10)
    bends, paths = 6 * random.normal(size=(2, d)), []
    while len(paths) < count:
        start, goal = random.uniform(-5, 5, (2, d)) + np.stack([-shift, shift])
        inner = np.stack([start, goal]) + bends + random.normal(size=(2, d))
        path = bernstein @ np.stack([start, start, *inner, goal, goal])
        if all(np.linalg.norm(path - other, axis=1).min() > 1.1 * separation for other in paths):
            paths.append(path)
        else:
            separation *= 0.995
    paths, horizon = np.stack(paths), random.uniform(2, 20)
    velocities = np.gradient(paths, horizon * times, axis=1, edge_order=2)
    accelerations = np.gradient(velocities, horizon * times, axis=1, edge_order=2)
    speed, thrust = (1.1 * np.linalg.norm(v, axis=-1).max() for v in (velocities, accelerations))
    goals = paths[random.permutation(count), -1]
    scene = Scene(paths[:, 0], goals, int(order), horizon, separation, speed, thrust)
    points, wanted = paths.reshape(-1, d), random.integers(3, 10)
    for _ in range(400):
        # On the straight line from some start to some goal, where it is in the way.
        start, goal = paths[random.integers(count), 0], paths[random.integers(count), -1]
        centre, shape = start + random.random() * (goal - start), np.exp(random.normal(size=d))
        if random.random() < 0.5:
            if (radius := np.linalg.norm(points - centre, axis=1).min() - 0.2) > 0.4:
                scene.add_ball(centre, 0.9 * radius)
        elif (size := ((np.abs(points - centre) - 0.2) / shape).max(1).min()) > 0.4:
            scene.add_box(centre - 0.9 * size * shape, centre + 0.9 * size * shape)
        if len(scene.walls) == wanted:
            break
    return scene
