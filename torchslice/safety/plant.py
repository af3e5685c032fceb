"""Recognize, from its matrices, a plant that is driven by velocity or by acceleration.

    order 1:  ṗ = b u + c              order 2:  ṗ = v + c₀,  v̇ = b u + c

The states may come in any order. For both plants A² = 0, so an input that is held for a time h
gives x⁺ = (I + h A) x + h (I + h A/2)(B u + c). That is easily inverted for a sampled plant.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.control.system import System
from torchslice.systems import DiscreteSystem, LinearSystem

# Entries that differ by less than this share count as equal, which forgives float32 matrices.
_ROUNDING = 1e-6


class Chain(NamedTuple):
    """One or two integrators on each axis. Input i drives the i-th position and velocity."""

    positions: list[int]
    velocities: list[int]  # empty if the input is the velocity
    gain: float  # b
    drift: Tensor  # c₀ and c, in the order of the states

    @classmethod
    def integrator(cls, dimension: int) -> Chain:
        drift = torch.zeros(dimension, dtype=torch.float64, device="cpu")
        return cls(list(range(dimension)), [], 1.0, drift)

    @classmethod
    def of(cls, system: System) -> Chain:
        A, B, drift = _continuous_matrices(system)
        states, inputs = B.shape
        driven = B.abs().argmax(0).tolist()
        positions = driven if states == inputs else A[:, driven].abs().argmax(0).tolist()
        velocities = [] if states == inputs else driven
        gain = float(B[driven[0], 0])
        chain_A, chain_B = torch.zeros_like(A), torch.zeros_like(B)
        chain_B[driven, list(range(inputs))] = gain
        if velocities:
            chain_A[positions, velocities] = 1.0
        if not (
            sorted(positions + velocities) == list(range(states))
            and gain > 0
            and (A - chain_A).abs().max() <= _ROUNDING
            and (B - chain_B).abs().max() <= _ROUNDING * gain
        ):
            raise _refusal(system, "whose matrices are of another form")
        return cls(positions, velocities, gain, drift)

    @property
    def states(self) -> int:
        return len(self.drift)

    @property
    def trim(self) -> Tensor:
        """The input that cancels the drift."""
        return -self.drift[self.velocities or self.positions] / self.gain


def _continuous_matrices(system: System) -> tuple[Tensor, Tensor, Tensor]:
    if not isinstance(system, LinearSystem | DiscreteSystem):
        raise _refusal(system, "whose matrices it cannot read")
    states, inputs = system.state_dimension, system.input_dimension
    A = _constant(system, "A", states * states).reshape(states, states)
    B = _constant(system, "B", states * inputs).reshape(states, inputs)
    drift = A.new_zeros(states) if system.drift is None else _constant(system, "drift", states)
    if isinstance(system, DiscreteSystem):
        identity = torch.eye(states, dtype=A.dtype, device="cpu")
        A = (A - identity) / system.dt
        unheld = identity / system.dt - A / 2
        B, drift = unheld @ B, unheld @ drift
    return A, B, drift


def _constant(system: System, name: str, size: int) -> Tensor:
    """The entries of one coefficient, which a stack must repeat at every step."""
    value = getattr(system, name)
    if not callable(value):
        steps = value.detach().to("cpu", torch.float64, copy=True).reshape(-1, size)
        if (steps == steps[0]).all():
            return steps[0]
    raise _refusal(system, f"whose {name} depends on time")


def _refusal(system: System, reason: str) -> ValueError:
    return ValueError(
        f"SafetyFilter does not cover this {type(system).__name__}, {reason}. It needs a plant "
        "whose input is its velocity or its acceleration, with one positive gain and a constant "
        "drift: None, LinearSystem.integrator_chain of order 1 or 2, or its sampled(steps). Pass "
        "the nearest such plant, and bound what it leaves out with `disturbance`."
    )
