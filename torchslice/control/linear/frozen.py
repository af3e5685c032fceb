"""The classical quantities of a linear system ẋ = A(t) x + B(t) u + c(t) on [0, T].

From the transition matrix Φ and the controllability Gramian W(s, t), with G = W(0, T):

    L = G^(−1/2),    z(t) = L Φ(T, t) x(t),    ż = C u with C = L Φ(T, t) B(t).

z is the paper's normalized state. With a drift c, z also has the offset that c will add by T. It
stands still under no input, and moving it by d over the whole horizon costs at least |d|², so
transport under squared distance in z minimizes energy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchslice._core.numerics import TIME_ROUNDING, check_unmasked
from torchslice._core.pickling import Stored
from torchslice.control import linalg
from torchslice.control.boundary import whole_state
from torchslice.control.linear.propagators import chebyshev
from torchslice.control.linear.propagators.chebyshev import Times
from torchslice.control.linear.propagators.protocol import Propagator
from torchslice.control.linear.riccati import RiccatiRecursion
from torchslice.control.lqr import least_energy_gain
from torchslice.control.system import check_states

Time = float | Tensor | np.ndarray

# B(t) has lost rank if its least singular value, with rows of unit size, falls below this.
_LEAST_ACTUATION = 1e-6


def checked_times(value: Time | Sequence[float], name: str, horizon: float) -> Times:
    """Times as a float64 array in [0, horizon]. One rounded past it by float32 counts as on it."""
    times = np.asarray(value.tolist() if isinstance(value, Tensor) else value, dtype=np.float64)
    check_unmasked(value, name)
    inside = (times >= 0) & (times <= horizon * (1 + TIME_ROUNDING))
    if not inside.all():
        raise ValueError(f"{name} must lie in [0, {horizon:g}], got {float(times[~inside][0])}.")
    return np.asarray(np.minimum(times, horizon))


class FrozenSystem(Stored):
    """A `LinearSystem` as it was when `frozen()` was called; see there for the methods.

    It holds only tensors and never calls A or B, so its queries are cheap and it can be pickled.
    """

    is_discrete = False
    forcing: Propagator | None = None  # of the drift, if there is one

    def __init__(self, propagator: Propagator, forcing: Propagator | None = None) -> None:
        self.propagator, self.forcing = propagator, forcing
        self.horizon = float(propagator.edges[-1])
        self.state_dimension, self.input_dimension = propagator.inputs(np.zeros(1)).shape[1:]
        self._gramian = propagator.span(np.zeros(1), propagator.edges[-1:])[1][0]
        usable = self._gramian.isfinite().all() and not linalg.is_singular(self._gramian)
        self._whitening = linalg.inverse_sqrt(linalg.symmetrized(self._gramian)) if usable else None

    @property
    def target_normalizer(self) -> Tensor:
        """L = G^(−1/2). An uncontrollable system has none, and is refused."""
        if self._whitening is None:
            ends = whole_state(self.horizon, self.state_dimension)
            if (riccati := RiccatiRecursion(self, ends)).whitening() is None:
                raise riccati.refusal()
            _finite(self._gramian)
            raise ValueError(
                f"The system grows so much over [0, {self.horizon:g}] that its Gramian, which "
                "defines the normalized state, has no inverse in float64. ts.steer, PlannedRollout "
                "and the baselines need none. For anything else, shorten the horizon."
            )
        return self._whitening.clone()

    def transition(self, t: Time, s: Time) -> Tensor:
        start, end, shape = self._intervals(s, t, "s", "t")
        transition = self.propagator.transition(np.minimum(start, end), end)
        if (end < start).any():
            transition = transition @ self._rewind(np.minimum(start, end), start)
        return _finite(transition).reshape(shape + transition.shape[1:])

    def gramian(self, start: Time = 0.0, end: Time | None = None) -> Tensor:
        start, end, shape = self._intervals(start, end, "start", "end")
        if (end < start).any():
            index = (end < start).argmax()
            raise ValueError(f"start must not exceed end, got {start[index]} and {end[index]}.")
        gramian = _finite(self.propagator.span(start, end)[1])
        return linalg.symmetrized(gramian).reshape(shape + gramian.shape[1:])

    def normalizer(self, t: Time) -> Tensor:
        start, end, shape = self._intervals(t, None, "t", "end")
        normalizer = self.target_normalizer @ _finite(self.propagator.transition(start, end))
        return normalizer.reshape(shape + normalizer.shape[1:])

    def input_map(self, t: Time) -> Tensor:
        times = checked_times(t, "t", self.horizon)
        input_map = self.normalizer(times.ravel()) @ self.propagator.inputs(times.ravel())
        return input_map.reshape(times.shape + input_map.shape[1:])

    def tracking(self, t: Time, end: Time | None = None) -> tuple[Tensor, Tensor]:
        start, end, shape = self._intervals(t, end, "t", "end")
        if (end <= start).any():
            index = (end <= start).argmax()
            raise ValueError(f"t must come before the end, {end[index]}, got {start[index]}.")
        transition, gramian = self.controllable_spans(start, end)
        gain = least_energy_gain(transition @ self.propagator.inputs(start), gramian)
        return transition.reshape(shape + gramian.shape[1:]), gain.reshape(shape + gain.shape[1:])

    def actuation_bounds(self) -> tuple[Tensor, Tensor]:
        def squares(times: Time) -> Tensor:
            return torch.linalg.svdvals(self.input_map(times)).square()

        edges = self._resolving_edges()
        upper = squares(chebyshev.minimize(lambda t: -squares(t)[:, 0], edges))[0]
        if self.input_dimension < self.state_dimension:
            return torch.zeros_like(upper), upper
        return squares(chebyshev.minimize(lambda t: squares(t)[:, -1], edges))[-1], upper

    def frozen(self) -> FrozenSystem:
        return self

    def reach(self, times: Times, ends: Times | float) -> Tensor:
        """Φ(end, t) B(t)."""
        ends = np.broadcast_to(ends, times.shape)
        return self.propagator.transition(times, ends) @ self.propagator.inputs(times)

    def offsets(self, start: Times, end: Times) -> Tensor:
        """Where the drift alone takes the state 0 over each interval, `(Q, n, 1)`."""
        if self.forcing is None:
            return self._gramian.new_zeros(len(start), self.state_dimension, 1)
        return self.forcing.transition(start, end)[:, :-1, -1:]

    def affine_span(self, start: Times, end: Times) -> tuple[Tensor, Tensor, Tensor]:
        """Φ, the Gramian and the drift's offset of each interval."""
        transition, gramian = self.propagator.span(start, end)
        return _finite(transition), _finite(gramian), self.offsets(start, end)

    def snap(self, times: Times) -> Times:
        """The latest time, up to each of these, at which the plant has a state."""
        return times

    def integrate_squares(
        self, factor: Callable[[Times], Tensor], grid: Times, breaks: Times
    ) -> Tensor:
        """∫ FᵀF dt over each step of `grid`. F may jump where A and B do, and at `breaks`."""
        return chebyshev.integrate_squares(factor, grid, np.union1d(self.propagator.edges, breaks))

    def require_own_step(self, step: float | None) -> None:
        """Refuse a time for which the input cannot be held."""

    def controllable_spans(self, start: Times, end: Times) -> tuple[Tensor, Tensor]:
        """Φ and the Gramian of each interval, refusing one whose Gramian is singular."""
        transition, gramian = self.propagator.span(start, end)
        singular = linalg.is_singular(_finite(gramian)).numpy()
        if singular.any():
            index = int(singular.argmax())
            raise ValueError(
                f"The system is not controllable on [{start[index]:.9g}, {end[index]:.9g}]: its "
                f"Gramian there is singular along {linalg.weakest_direction(gramian[index])}. "
                "Use longer steps, or PlannedRollout, which inverts only the whole horizon's."
            )
        return transition, gramian

    def require_dimension(self, dimension: int) -> None:
        check_states(self.state_dimension, dimension)

    def require_full_actuation(self, purpose: str, remedy: str) -> None:
        """Refuse a system whose B(t) loses row rank at any time."""
        expected = f"{purpose} needs a fully actuated system, with B(t) of full row rank"
        if self.input_dimension < self.state_dimension:
            raise ValueError(
                f"{expected}, but this one is underactuated from t = 0 on: B is "
                f"{self.state_dimension}×{self.input_dimension}. {remedy}"
            )
        # A row is judged against its own size nearby, so that units and slow decay do not matter.
        parts = np.linspace(0, self.horizon, 9)
        nodes = chebyshev.nodes_between(parts[:-1], parts[1:])
        sizes = self.propagator.inputs(nodes.ravel()).detach().norm(dim=-1, keepdim=True)
        sizes = sizes.unflatten(0, nodes.shape).amax(1).clamp_min(1e-300)

        def actuation(times: Times) -> Tensor:
            scaled = self.propagator.inputs(times).detach() / sizes[chebyshev.locate(parts, times)]
            return torch.linalg.svdvals(scaled)[:, -1]

        time = chebyshev.minimize(actuation, self.propagator.edges)
        if actuation(np.array([time])) < _LEAST_ACTUATION:
            time = round(time / self.horizon, 6) * self.horizon
            raise ValueError(f"{expected}, but B(t) loses rank at t = {time:.6g}. {remedy}")

    def _resolving_edges(self) -> Times:
        """Intervals over which Φ(T, t) B(t) changes little, crowded where stiff modes act."""
        constants = self.propagator.rate * self.horizon
        even = np.linspace(0, 1, min(max(4, math.ceil(constants / 2)), 512) + 1)
        layer = 1 - 0.5 ** np.arange(1, math.log2(max(constants, 1)) + 1)
        return np.union1d(self.propagator.edges, self.horizon * np.r_[even, layer])

    def _rewind(self, start: Times, end: Times) -> Tensor:
        """Φ(start, end), inverted a short piece at a time: the whole may be singular in float64."""
        pieces = min(math.ceil(self.propagator.rate * (end - start).max() / 4) + 1, 1024)
        edges = np.linspace(start, end, pieces + 1)
        forward = self.propagator.transition(edges[:-1].ravel(), edges[1:].ravel())
        rewind, *others = torch.linalg.inv_ex(forward).inverse.unflatten(0, (pieces, -1))
        for piece in others:
            rewind = rewind @ piece
        return rewind

    def _intervals(
        self, start: Time, end: Time | None, start_name: str, end_name: str
    ) -> tuple[Times, Times, tuple[int, ...]]:
        start = checked_times(start, start_name, self.horizon)
        end = np.array(self.horizon) if end is None else checked_times(end, end_name, self.horizon)
        start, end = np.broadcast_arrays(start, end)
        return start.ravel(), end.ravel(), start.shape


def _finite(matrices: Tensor) -> Tensor:
    if not np.isfinite(matrices.detach().numpy()).all():
        raise ValueError(
            "The system's transition matrix or Gramian overflows float64 over this interval. "
            "ts.steer and PlannedRollout form neither. For anything else, shorten the horizon."
        )
    return matrices
