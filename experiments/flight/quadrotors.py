"""Flights in RotorPy, which simulates each quadrotor's attitude, motors and drag, and the wind.

In its mode `cmd_acc` it takes a thrust vector per unit mass, and its own attitude controller turns
that into motor speeds. It is told no position or velocity to hold: that loop is the policy's alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from importlib import import_module

import numpy as np
import torch

from experiments.flight.courses import GRAVITY, STEP
from experiments.flight.flights import SUBSTEPS


@torch.inference_mode()
def fly_quadrotors(
    starts: np.ndarray, policies: Sequence[Callable], vehicles: Sequence[str], winds: torch.Tensor
) -> np.ndarray:
    """The positions `(policies, substeps, N, 3)` of one swarm for each policy, from a hover.

    `vehicles` names each swarm's model, and `winds` holds the air's velocity at each step,
    `(steps, policies, N, 3)`. The swarms share one batch, in which no vehicle feels another.
    """
    from rotorpy.vehicles.multirotor import BatchedMultirotor, BatchedMultirotorParams

    kinds = [import_module(f"rotorpy.vehicles.{name}_params").quad_params for name in vehicles]
    models = [kind for kind in kinds for _ in starts]
    x = torch.tensor(starts).repeat(len(policies), 1)
    hover = [[(-GRAVITY[2] * model["mass"] / 4 / model["k_eta"]) ** 0.5] * 4 for model in models]
    state = {
        "x": x,
        "v": torch.zeros_like(x),
        "q": x.new_tensor([0, 0, 0, 1]).repeat(len(x), 1),
        "w": torch.zeros_like(x),
        "rotor_speeds": x.new_tensor(hover),
    }
    parameters = BatchedMultirotorParams(models, len(x), x.device)
    simulator = BatchedMultirotor(parameters, len(x), state, x.device, "cmd_acc", integrator="rk4")
    positions, everyone = [x], torch.arange(len(x))
    for k, wind in enumerate(winds):
        swarms = torch.cat([state["x"], state["v"]], 1).double().split(len(starts))
        inputs = [f(k * STEP, swarm, step=STEP) for f, swarm in zip(policies, swarms, strict=True)]
        # RotorPy divides by the thrust's length, so a thrust of 0 needs a direction.
        command = {"cmd_acc": torch.cat(inputs) + x.new_tensor([0, 0, 1e-9])}
        state["wind"] = wind.flatten(0, 1)
        for _ in range(SUBSTEPS):
            state = simulator.step(state, command, STEP / SUBSTEPS, everyone)
            positions.append(state["x"].double())
    return np.stack(torch.stack(positions).split(len(starts), 1))


def dryden_winds(mean: Sequence[float], gusts: float, steps: int, count: int) -> torch.Tensor:
    """RotorPy's Dryden turbulence about `mean`, drawn for each of `count` drones by itself.

    Its intensity is not the deviation that results, so each axis is scaled to deviate by `gusts`.
    """
    from rotorpy.wind.dryden_winds import BatchedDrydenGust

    ones = torch.ones(count, 3, dtype=torch.float64)
    wind = BatchedDrydenGust(STEP, 0 * ones, ones, altitude=2 * ones[:, 0])
    draws = torch.stack([wind.update(k * STEP, None) for k in range(steps)])
    return ones.new_tensor(mean) + gusts * draws / draws.std((0, 1))
