"""Limited-memory BFGS: the two-loop recursion, with a backtracking line search (Armijo's rule).

It keeps its curvature pairs from one run to the next, as between the rounds of an augmented
Lagrangian, in which the function changes only a little. `torch.optim.LBFGS` would instead make a
pair from the gradients of two different functions when the multipliers change.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[float, Tensor]]

_MEMORY = 8  # pairs; each costs two passes over the swarm's coefficients in every step
_SUFFICIENT = 1e-4  # Armijo's constant


class LBFGS:
    def __init__(self) -> None:
        self._history: list[tuple[Tensor, Tensor, float]] = []
        self._scale = 0.1

    def run(self, objective: Objective, point: Tensor, steps: int) -> Tensor:
        """The point after at most `steps`."""
        value, gradient = objective(point)
        for _ in range(steps):
            direction = self._direction(gradient.flatten()).view_as(point)
            slope, length = float(gradient.flatten() @ direction.flatten()), 1.0
            if not slope < -1e-10 * abs(value):
                return point
            for _ in range(30):
                moved = torch.add(point, direction, alpha=length)
                lower, turned = objective(moved)
                if lower <= value + _SUFFICIENT * length * slope:
                    break
                parabola = -slope * length / (2 * (lower - value - slope * length))
                length *= min(parabola, 0.5) if parabola > 0.05 else 0.05
            else:
                self._history.clear()
                return point
            self._remember((moved - point).flatten(), (turned - gradient).flatten())
            point, value, gradient = moved, lower, turned
        return point

    def _remember(self, step: Tensor, change: Tensor) -> None:
        if (curvature := float(step @ change)) > 1e-6 * float(step @ step):
            self._history = [*self._history[1 - _MEMORY :], (step, change, curvature)]
            self._scale = curvature / float(change @ change)

    def _direction(self, gradient: Tensor) -> Tensor:
        direction, shares = -gradient, []
        for step, change, curvature in reversed(self._history):
            shares.append(step @ direction / curvature)
            direction.addcmul_(change, shares[-1], value=-1)
        direction *= self._scale
        for step, change, curvature in self._history:
            direction.addcmul_(step, shares.pop() - change @ direction / curvature)
        return direction
