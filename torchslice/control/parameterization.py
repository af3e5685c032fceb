"""A trajectory parameterization: the motions that keep their boundary values, as coefficients.

A constrained search varies each particle's coefficients c. The states and inputs at any times are
an affine function of them,

    [x, u] = base + cᵀ response,

exactly for a linear plant, and to first order for a nonlinear one. The coefficients are orthonormal
in energy, so the search minimizes |c|² and needs no preconditioner.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchslice.control.motion import Motion
from torchslice.control.sampling import NUDGE, smooth_edges, step_times

# From a cubic's values at 0, 1/3, 2/3 and 1 to six times its Bézier control points.
_TO_CONTROL_POINTS = [[6, 0, 0, 0], [-5, 18, -9, 2], [2, -9, 18, -5], [0, 0, 0, 6]]


@dataclass(frozen=True)
class AffineMap:
    """Some columns at Q times: `base` `(R, Q, c)` plus the coefficients times `response`.

    The response is `(D, Q, c)` if the particles share it, and else `(R, D, Q, c)`.
    """

    base: Tensor
    response: Tensor

    def __call__(self, coefficients: Tensor) -> Tensor:
        base, response = self.base.flatten(1), self.response.flatten(-2)
        if response.ndim == 2:
            return torch.addmm(base, coefficients, response).view_as(self.base)
        return torch.baddbmm(base[:, None], coefficients[:, None], response).view_as(self.base)

    def of(self, rows: Tensor, times: Tensor) -> AffineMap:
        """The map of some rows, at some of the Q times."""
        response = self.response if self.response.ndim == 3 else self.response[rows]
        return AffineMap(self.base[rows].index_select(1, times), response.index_select(-2, times))

    def pull(self, gradient: Tensor) -> Tensor:
        """From a gradient in the values to one in the coefficients."""
        response = self.response.flatten(-2).mT
        return (gradient.reshape(len(self.base), 1, -1) @ response)[:, 0]

    @cached_property
    def compliance(self) -> Tensor:
        """The squared move `(1 or R, Q, c)` that one unit of energy buys."""
        return self.response.square().sum(-3).reshape(-1, *self.base.shape[1:])

    def fit(self, values: Tensor, stiffness: float) -> Tensor:
        """Ridge regression on `values`. A larger `stiffness` comes nearer, for more energy."""
        response = self.response.flatten(-2)
        normal = response @ response.mT
        ridge = normal.diagonal(0, -2, -1).sum(-1)[..., None, None] / stiffness + 1e-300
        normal = normal + ridge * torch.eye(normal.shape[-1]).to(normal)
        return (self.pull(values - self.base)[:, None] @ torch.linalg.inv(normal))[:, 0]


class Parameterization(ABC):
    """Coefficients `(R, D)` whose squared norm is the energy, up to a constant.

    Attributes:
        start: The coefficients of the motion that was given.
        warm: If a guess was given, the coefficients of the input that is nearest to the guess's.
    """

    start: Tensor
    warm: Tensor | None = None
    breakpoints: tuple[float, ...] = ()
    _cuts: tuple[float, ...] = ()

    def __init__(self, motion: Motion, knots: int) -> None:
        self.original, self.knots = motion, knots
        self._maps: dict[tuple, AffineMap] = {}

    @abstractmethod
    def motion(self, coefficients: Tensor) -> Motion:
        """The motion that these coefficients stand for."""

    @abstractmethod
    def _rows(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The base `(R, Q, n + m)` and the response of the rows [x, u]."""

    def localize(self, columns: list[int], duration: float) -> None:  # noqa: B027
        """If it can, change the coefficients so that a push bends a path for about `duration`.

        The energy is then another quadratic form in them, which `energy_gradient` gives.
        """

    def energy_gradient(self, coefficients: Tensor) -> Tensor:
        """Half the gradient of each row's energy."""
        return coefficients

    def cost(self, coefficients: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
        """Half the swarm's energy, and its gradient."""
        gradient = masses * self.energy_gradient(coefficients)
        return gradient.flatten() @ coefficients.flatten() / 2, gradient

    def fit_paths(self, columns: list[int], paths: Tensor) -> Tensor:
        """Coefficients with which those columns come near `paths` at the `nodes`."""
        # A stiffer fit would follow the corners of a route, at an energy that the search must undo.
        return self.at(columns, self.nodes).fit(paths, 1e5)

    def restore(self, coefficients: Tensor) -> Tensor:
        """Nearby coefficients that truly meet the boundary values. The maps are exact at them."""
        return coefficients

    def covering(self, start: float, end: float) -> tuple[float, float]:
        """These times; for a discrete plant, the nearest of its steps that lie round them."""
        if (steps := self.original.system.sample_times) is None:
            return start, end
        before, after = (
            steps[steps <= start + 1e-9 * steps[1]],
            steps[steps >= end - 1e-9 * steps[1]],
        )
        return float(before[-1]) if len(before) else start, float(after[0]) if len(after) else end

    def cut_at(self, spans: Iterable[tuple[float, float]]) -> None:
        """Let the `nodes` include the ends of these intervals, so that no step is partly in one."""
        self._cuts = tuple(time for span in spans for time in self.covering(*span))
        vars(self).pop("nodes", None)

    @cached_property
    def nodes(self) -> Tensor:
        """The times between which a path is nearly straight."""
        return self.times(4 if self.knots < 24 else 2)

    def times(self, density: int) -> Tensor:
        """About `density` steps for each knot, which include the knots and the keyframes."""
        system = self.original.system
        times = smooth_edges(self.original, density * self.knots, [*self.breakpoints, *self._cuts])
        if (steps := system.sample_times) is None:
            return times
        return steps[(times / steps[1]).round().long().unique()]

    def at(self, columns: list[int], times: Tensor) -> AffineMap:
        """The map to some columns of [x, u, t] at these times."""
        if (key := (tuple(columns), tuple(times.tolist()))) not in self._maps:
            base, response = self._rows(times)
            if base.shape[-1] in columns:
                base = torch.cat([base, times.to(base)[:, None].expand_as(base[..., :1])], -1)
                response = torch.nn.functional.pad(response, (0, 1))
            self._maps[key] = AffineMap(
                *(each[..., columns].contiguous() for each in (base, response))
            )
        return self._maps[key]

    def middles(self, columns: list[int], times: Tensor) -> AffineMap:
        """Halfway along each step. A discrete plant goes straight between its own steps."""
        middles, steps = (times[:-1] + times[1:]) / 2, self.original.system.sample_times
        if steps is None:
            return self.at(columns, middles)
        places = (2 * middles / steps[1]).round().long()
        early, late = (self.at(columns, steps[k]) for k in (places // 2, (places + 1) // 2))
        return AffineMap((early.base + late.base) / 2, (early.response + late.response) / 2)

    def sample_times(self, density: int) -> Tensor:
        """Four times on each step, from end to end; or a discrete plant's own."""
        if (steps := step_times(self.original)) is not None:
            return steps
        edges = self.times(density)
        thirds = edges.new_tensor([0, 1 / 3, 2 / 3, 1])
        nudges = NUDGE * edges[-1] * edges.new_tensor([1, 0, 0, -1])
        return (edges[:-1, None].lerp(edges[1:, None], thirds) + nudges).flatten()

    def on_each_step(self, columns: list[int], density: int, hull: bool) -> AffineMap:
        """The values at `sample_times`, or with `hull` control points that enclose each step."""
        values = self.at(columns, self.sample_times(density))
        hull = hull and self.original.system.sample_times is None
        if hull and (key := (tuple(columns), density)) not in self._maps:
            matrix = values.base.new_tensor(_TO_CONTROL_POINTS) / 6
            self._maps[key] = AffineMap(
                *(
                    torch.einsum("ab,...bc->...ac", matrix, each.unflatten(-2, (-1, 4)))
                    .flatten(-3, -2)
                    .contiguous()
                    for each in (values.base, values.response)
                )
            )
        return self._maps[key] if hull else values
