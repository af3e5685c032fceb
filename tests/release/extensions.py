"""A user's own classes, written against docs/extending.md and the docstrings of release b545583.

Stored samples name this module and its members, so add to it and change nothing.
"""

import math
from functools import partial
from itertools import pairwise

import torch

import torchslice as ts
from torchslice.constraints import Constraint
from torchslice.systems import Motion, System


def boat(t, x, u):
    return u + torch.stack([x[..., 1].sin(), 0 * x[..., 1]], dim=-1)


def disc(points):
    return (points - points.new_tensor([2.0, 0.4])).norm(dim=-1) - 0.6


class Swimmer(System):
    """Defines only what a system must."""

    state_dimension = input_dimension = 2

    def velocity(self, t, x, u):
        return boat(t, x, u)

    def connect(self, starts, goals):
        return Motion(self, starts, partial(cancel_the_current, starts, goals))


def cancel_the_current(starts, goals, t):
    return goals - starts - boat(t, starts.lerp(goals, t), 0)


class Conveyor(System):
    """ẋ = gears · u + belt, with every optional member of the manual's table."""

    state_dimension = input_dimension = 2
    horizon = 2.0
    has_exact_metric = True

    def __init__(self):
        self.gears = torch.tensor([1.0, 3.0], dtype=torch.float64)
        self.belt = torch.tensor([0.5, -1.0], dtype=torch.float64)

    def velocity(self, t, x, u):
        return self.gears * u + self.belt

    def coast(self, starts):
        return starts + self.horizon * self.belt

    def normalize(self, offsets):
        return offsets / self.gears / math.sqrt(self.horizon)

    def correction(self, t, errors, step):
        return -errors / self.gears / max(self.horizon - t, step or 0)

    def connect(self, starts, goals):
        return Polyline(self, [0.0, self.horizon], [starts, goals])

    def through(self, starts, pins, values):
        """Each pin must give both states."""
        times = [0.0, *(pin.time for pin in pins)]
        return Polyline(self, times, [starts, *values.split(2, -1)], pins)

    def leg(self, starts, pins, earlier, so_far=None):
        return ConveyorLeg(self, pins, earlier)

    def displacements(self, starts, pins, values):
        motion = self.through(starts, pins, values)
        pieces = zip(motion.spans, motion.inputs, strict=True)
        return torch.cat([u * math.sqrt(end - start) for (start, end), u in pieces], -1)


class ConveyorLeg(Conveyor):
    """The way to the last pin, from the one before it."""

    def __init__(self, plant, pins, earlier):
        super().__init__()
        self.plant, self.pins, self.earlier, self.horizon = plant, pins, earlier, pins[-1].time

    def coast(self, starts):
        if len(self.pins) == 1:
            return super().coast(starts)
        return self.earlier[..., -2:] + (self.horizon - self.pins[-2].time) * self.belt

    def connect(self, starts, goals):
        return self.plant.through(starts, self.pins, torch.cat([self.earlier, goals], -1))


class Polyline(Motion):
    """Goes straight from corner to corner on a `Conveyor`, in closed form."""

    def __init__(self, system, times, corners, pins=None):
        super().__init__(system, corners[0], breakpoints=times[1:-1], pins=pins)
        self.spans = list(pairwise(times))
        self.inputs = [
            ((last - first) / (end - start) - system.belt) / system.gears
            for (start, end), (first, last) in zip(self.spans, pairwise(corners), strict=True)
        ]

    def control(self, t):
        return self.inputs[sum(t >= start for start, _ in self.spans[1:])]

    def follow(self, times):
        x = self.starts.double()
        for first, last in pairwise(times.tolist()):
            energy = 0
            for (start, end), u in zip(self.spans, self.inputs, strict=True):
                shared = max(min(end, last) - max(start, first), 0)
                x = x + shared * self.system.velocity(start, x, u)
                energy = energy + shared * u.square().sum(-1)
            yield x, energy


class Hurry(ts.planning.Stage):
    """Arrives at half time, and waits there."""

    def __call__(self, plan):
        return plan.with_input(partial(hurried, plan.motion.control(0.0)), breakpoints=[0.5])


def hurried(steady, t):
    return 2 * steady * (t < 0.5)


class Jolt(ts.planning.Stage):
    """Adds an input whose first two integrals vanish, so a double integrator ends as before."""

    def __call__(self, plan):
        return plan.with_input(partial(jolted, plan.motion), breakpoints=[0.25, 0.75, 1.0])


def jolted(motion, t):
    return motion.control(t) + (t < 1) * (-1 if 0.25 <= t < 0.75 else 1)


class GoTo(ts.planning.Stage):
    def __init__(self, goals):
        self.goals = goals

    def __call__(self, plan):
        return plan.with_goals(self.goals)


class Watch(ts.planning.Stage):
    """Keeps each plan that it is shown."""

    def __init__(self):
        self.plans = []

    def __call__(self, plan):
        self.plans.append(plan)
        return plan


class Patrol(Constraint):
    """Keeps 0.5 away from a guard who walks along x = 2, and clips each input to ±5."""

    def slack(self, t, x, u):
        return torch.hypot(x[:, 0] - 2, x[:, 1] - 0.1 * t) - 0.5

    def clip(self, u):
        return u.clamp(-5, 5)


class Gentle(ts.gains.Gain):
    def forward(self, t, context):
        return context.dimension * (t / context.horizon) / (context.horizon - t)
