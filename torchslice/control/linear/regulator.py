"""The finite-horizon LQR that meets a linear plant's boundary conditions at the least energy.

At time t, let F carry the state to the conditions ahead under no input, let M be their Gramian, and
let E select their values (see `riccati`). The feedback is

    u = (F B)ᵀ M⁺ (E (values, 1) − F x) = V (values, 1) − K x.

Its gain grows without bound as a condition comes near, so an input that is held for a step would
overshoot. For held inputs the recursion is therefore run on the plant under a zero-order hold.
"""

from __future__ import annotations

from bisect import bisect_right
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchslice._core.devices import send
from torchslice._core.pickling import Stored
from torchslice._core.times import clock_slack, hold_times
from torchslice.control.boundary import times_of
from torchslice.control.linear.propagators.chebyshev import Times
from torchslice.control.linear.riccati import RiccatiRecursion
from torchslice.control.linear.sampled import zero_order_hold
from torchslice.control.lqr import least_energy_gain

# The gains of this many matrix entries are made at once, which bounds the memory.
_CHUNK_ENTRIES = 4_000_000


class _Table(NamedTuple):
    step: float | None
    times: list[float]  # at which the gains hold
    of_state: Tensor
    of_values: Tensor


class TerminalRegulator(Stored):
    """Where the boundary values are out of reach, it comes as near to them as it can.

    The gains of all the holds to come are made at once, and kept on the particles' device.
    """

    def __init__(self, riccati: RiccatiRecursion) -> None:
        self.riccati = riccati
        self._table: _Table | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_table": None}

    def gains(self, t: float, step: float | None, device: torch.device) -> tuple[Tensor, Tensor]:
        """K and V, for an input that is held for `step`."""
        plant, stops = self.riccati.plant, times_of(self.riccati.conditions)
        if plant.is_discrete:
            plant.require_own_step(step)
            t, step = float(plant.snap(np.array(t))), None
        slack = clock_slack(stops[-1], step or np.inf)
        # A clock that is a rounding error short of a condition would ask for a boundless input.
        t = next((stop for stop in stops if 0 < stop - t <= slack * bool(step)), t)
        if t >= stops[-1]:
            n, m = plant.state_dimension, plant.input_dimension
            zeros = torch.zeros(m, n + self.riccati.first.E.shape[-1], device=device).double()
            return zeros[:, :n], zeros[:, n:]
        if step is None and not plant.is_discrete:
            t = next((stop for stop in stops[:-1] if 0 < stop - t <= 1e-6 * slack), t)
            of_state, of_values = _gains(self.riccati, np.array([t]))
            return of_state[0], of_values[0]
        table = self._table
        k = -1 if table is None else bisect_right(table.times, t + slack) - 1
        stale = table is None or table.step != step or table.of_state.device != device
        if table is None or stale or k < 0 or t - table.times[k] > slack:
            table, k = self._tabulate(t, step, device), 0
        return table.of_state[k], table.of_values[k]

    def _tabulate(self, t: float, step: float | None, device: torch.device) -> _Table:
        riccati = self.riccati
        # What is kept must serve in every gradient mode.
        with torch.inference_mode(False), torch.set_grad_enabled(riccati.first.M.requires_grad):
            if step is None:
                edges = riccati.plant.propagator.edges
                times = edges[(t <= edges) & (edges < riccati.edges[-1])]
            else:
                edges, count = hold_times(t, step, times_of(riccati.conditions))
                riccati, times = (
                    RiccatiRecursion(
                        zero_order_hold(riccati.plant, edges), riccati.conditions, t, riccati.scale
                    ),
                    edges,
                )
                times = times[:count]
            chunks = np.array_split(
                times, 1 + len(times) * riccati.first.M.numel() // _CHUNK_ENTRIES
            )
            parts = zip(*(_gains(riccati, chunk) for chunk in chunks if len(chunk)), strict=True)
            of_state, of_values = (send(torch.cat(part), device) for part in parts)
        self._table = _Table(step, times.tolist(), of_state, of_values)
        return self._table


def _gains(riccati: RiccatiRecursion, times: Times) -> tuple[Tensor, Tensor]:
    (F, M, E), reach = riccati.rows_at(times)
    gain = least_energy_gain(reach, M)
    return gain @ F, gain @ E
