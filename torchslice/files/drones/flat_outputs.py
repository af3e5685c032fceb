"""The states and inputs that follow from a drone's positions over time.

A drone's file holds only its positions y. Wherever the dynamics are affine and constant, the
derivatives are affine in the row v = [x, u]: if y⁽ᵏ⁾ = W x + w, then y⁽ᵏ⁺¹⁾ = W f(x, u). Stacking
them until the input appears gives [y, ẏ, …] = M v + c, and a column of v can be recovered exactly
if its unit vector is in the row space of M. For a chain of integrators, with gravity or drag, that
is every column: the positions are flat outputs. A unicycle's heading is not recovered.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchslice._core.spelling import option
from torchslice.constraints.base import checked_states
from torchslice.control.motion import Motion
from torchslice.control.sampling import even_times, sample

# A piece of degree 7 can match the position and three derivatives at both its ends.
_HIGHEST_ORDER = 4
# The dynamics are probed at so many times, for so many drones. More would find briefer changes.
_PROBED_TIMES, _PROBED_DRONES = 32, 8
_ROUNDING = 1e-8


@dataclass(frozen=True)
class FlatOutputs:
    """The map from positions and their derivatives to the rows [x, u].

    Attributes:
        order: The lowest derivative of the positions that may jump.
        is_known: For each column of [x, u], whether the positions fix it. The others read as 0.
        matrix: M, as `(depth, d, n + m)`, with c in `offsets`.
    """

    order: int
    is_known: np.ndarray
    matrix: np.ndarray
    offsets: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of(cls, motion: Motion, positions: list[int]) -> FlatOutputs:
        states = motion.starts.shape[-1]
        width = states + motion.system.input_count(motion.starts)
        rows, offsets, order = [np.eye(width)[positions]], [np.zeros(len(positions))], 2
        if motion.system.sample_times is None:
            slopes, drift, is_affine = _affine_dynamics(motion)
            _check_independent(slopes, is_affine, positions)
            for order in range(1, _HIGHEST_ORDER + 1):  # noqa: B007
                weights = rows[-1][:, :states]
                if weights[:, ~is_affine].any():
                    break
                rows.append(weights @ slopes)
                offsets.append(weights @ drift)
                if rows[-1][:, states:].any():
                    break
        matrix = np.concatenate(rows)
        inverse = np.linalg.pinv(matrix)
        is_known = np.abs(inverse @ matrix - np.eye(width)).max(1) < _ROUNDING
        return cls(order, is_known, np.stack(rows), np.stack(offsets), inverse * is_known[:, None])

    @property
    def depth(self) -> int:
        """How many derivatives `rows` takes, counting the positions as the first."""
        return len(self.offsets)

    def rows(self, derivatives: list[np.ndarray]) -> np.ndarray:
        """The rows [x, u], from the positions `(..., d)`, the velocities and so on."""
        return (np.concatenate(derivatives, -1) - self.offsets.ravel()) @ self.inverse.T


def checked_positions(positions: Any, height: Any, states: int, inputs: int) -> list[int]:
    """The states that are x, y and perhaps z. By default they lead, one for each input."""
    listed = checked_states(positions) or list(range(min(3, states, inputs)))
    in_range = all(-states <= each < states for each in listed)
    if not (in_range and len({each % states for each in listed}) == len(listed) in (2, 3)):
        raise ValueError(
            f"{option('positions')} must name two or three different states of the {states}, "
            f"counted from 0, that are a drone's x, y and z; got {listed}."
        )
    if len(listed) == 2 and height is None:
        raise ValueError(
            f"The positions are the states {listed}, which lie in a plane. Give the height to fly "
            f"at with {option('height')}, or name three states with {option('positions')}."
        )
    if len(listed) == 3 and height is not None:
        raise ValueError(
            f"State {listed[2]} is the height already. Leave out {option('height')}, or name two "
            f"states with {option('positions')}."
        )
    return [each % states for each in listed]


def _affine_dynamics(motion: Motion) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ẋ ≈ slopes · [x, u] + drift by least squares, and the states for which that is exact.

    The probes are the plan's own rows, and random rows near them, which span every direction.
    """
    times, states = even_times(motion, _PROBED_TIMES), motion.starts.shape[-1]
    own = sample(motion, times)[:, :_PROBED_DRONES]
    copies = 1 + own.shape[-1] // _PROBED_TIMES
    near = own.repeat(1, copies, 1)
    noise = torch.from_numpy(np.random.default_rng(0).normal(size=near.shape))
    probes = torch.cat([own, near + noise.to(near)], 1)
    velocities = [
        motion.system.velocity(t, rows[:, :states], rows[:, states:]).expand(len(rows), states)
        for t, rows in zip(times.tolist(), probes, strict=True)
    ]
    rows, values = probes.flatten(0, 1).numpy(force=True), torch.cat(velocities).numpy(force=True)
    is_finite = np.isfinite(values).all(0)
    values = np.where(is_finite, values, 0)
    slopes = np.linalg.lstsq(rows - rows.mean(0), values - values.mean(0))[0].T
    slopes[np.abs(slopes) * rows.std(0) <= _ROUNDING * values.std(0)[:, None]] = 0
    rests = values - rows @ slopes.T
    is_exact = np.ptp(rests, axis=0) <= _ROUNDING * np.abs(values).max(0)
    return slopes, rests.mean(0), is_finite & is_exact


def _check_independent(slopes: np.ndarray, is_affine: np.ndarray, positions: list[int]) -> None:
    """States that run x, vx, y, vy must not be flown as x, y, z."""
    for state in positions:
        read = np.flatnonzero(slopes[state]).tolist()
        if is_affine[state] and len(read) == 1 and read[0] in set(positions) - {state}:
            raise ValueError(
                f"The positions are taken to be the states {positions}, but {read[0]} is the "
                f"velocity of {state}. Name them with {option('positions')}."
            )
