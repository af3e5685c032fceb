"""Initial guesses for multiple shooting: paths that meet the boundary values.

They need not obey the dynamics, since the search closes the defects. A guess is a straight line,
the user's path, or an earlier solution, to which a random Fourier series may be added. `through`
then adds the piecewise linear function of time that puts it on the start and the boundary values.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchslice.control.boundary import widths
from torchslice.control.motion import Motion, returned
from torchslice.control.nonlinear.angles import wrap
from torchslice.control.nonlinear.transcription import Shooting
from torchslice.control.sampling import sample


def waves(shooting: Shooting, like: Tensor, seed: int, orders: int = 4) -> Tensor:
    """Smooth random curves of about unit size, shaped like nodes. They repeat at each call."""
    knots, rng = np.array(shooting.knots), np.random.default_rng(seed)
    phases = (knots - knots[0]) / (knots[-1] - knots[0])
    n, order = shooting.system.state_dimension, np.arange(orders + len(shooting.conditions) - 1)
    amounts = rng.standard_normal((len(like), len(order), like.shape[-1]))
    # The variance of order k falls as 1/(1 + k). Sines leave the states' two ends in place.
    amounts /= np.sqrt((1 + order[:, None]) * (1 / (1 + order)).sum() / 2)
    states = np.sin(np.pi * phases[:, None] * (order + 1)) @ amounts[..., :n]
    inputs = np.cos(np.pi * phases[:, None] * order) @ amounts[..., n:]
    return torch.from_numpy(np.concatenate([states, inputs], -1)).to(like)


def straight(shooting: Shooting, starts: Tensor, values: Tensor) -> Tensor:
    """States `(R, K + 1, n)` on straight lines through the boundary values."""
    return through(shooting, starts[:, None].expand(-1, len(shooting.knots), -1), starts, values)


def users_guess(shooting: Shooting, starts: Tensor, values: Tensor) -> Tensor:
    """The nodes that the system's own `guess` gives. With states alone, the input is at trim."""
    n, trim = starts.shape[-1], shooting.scales.trim.expand(len(starts), -1)
    given = shooting.conditions[-1].states
    goals, nodes = values[:, -len(given) :], []
    for t in shooting.knots:
        time = torch.tensor(t, dtype=torch.float64, device="cpu")
        try:
            row = shooting.system.guess(time, starts, goals)
        except (RuntimeError, IndexError, TypeError) as error:
            raise ValueError(
                f"guess(t, starts, goals) failed on starts {tuple(starts.shape)} and goals "
                f"{tuple(goals.shape)}, which hold the states {list(given)}: {error}"
            ) from error
        has_inputs = isinstance(row, Tensor) and row.shape[-1:] == (n + trim.shape[1],)
        shape = len(starts), n + has_inputs * trim.shape[1]
        row = returned(row, shape, "guess(t, starts, goals)").detach().to(starts)
        if not row.isfinite().all():
            raise ValueError(f"guess(t, starts, goals) gives NaN or infinity at t = {t:g}.")
        nodes.append(row if has_inputs else torch.cat([row, trim], -1))
    return torch.stack(nodes, 1)


def through(
    shooting: Shooting,
    nodes: Tensor,
    starts: Tensor,
    values: Tensor,
    turns: Tensor | None = None,
) -> Tensor:
    """Nodes or states, moved to begin at `starts` and to meet `values`.

    The change is linear in time between those. An angle goes to the nearest value that is equal to
    its own, or where `turns` `(R,)` is 1, to the nearest on the other side. One that has
    bounds goes to its own value.
    """
    knots, columns = np.array(shooting.knots), list(nodes.unbind(-1))
    parts, angles = values.split(widths(shooting.conditions), -1), shooting.system.angles
    if angles and (limits := shooting.system.limits) is not None:
        low, high = limits.corners()
        angles = [k for k in angles if not (low[k].isfinite() or high[k].isfinite())]
    for state in range(starts.shape[-1]):
        column, given = columns[state], [0]
        changes = [starts[:, state] - column[:, 0]]
        for knot, each, part in zip(shooting.last_knots(), shooting.conditions, parts, strict=True):
            if state in each.states:
                change = part[:, each.states.index(state)] - column[:, knot]
                if state in angles:
                    more = wrap((change - changes[-1])[:, None], [0])[:, 0]
                    if turns is not None:
                        more = more - math.tau * more.sign() * turns
                    change = changes[-1] + more
                given.append(knot)
                changes.append(change)
        ramps = np.stack([np.interp(knots, knots[given], unit) for unit in np.eye(len(given))])
        columns[state] = column + torch.stack(changes, -1) @ torch.from_numpy(ramps).to(column)
    return torch.stack(columns, -1)


def resampled(nodes: Tensor, knots: list[float], wanted: list[float]) -> Tensor:
    """Nodes at other knots. A time that is a knot twice is read on each of its two sides."""
    old, new = np.array(knots), np.clip(wanted, knots[0], knots[-1])
    is_leg_end = np.r_[np.diff(wanted) == 0, True]
    after = np.where(is_leg_end, old.searchsorted(new), old.searchsorted(new, "right"))
    after = after.clip(1, len(old) - 1)
    shares = ((new - old[after - 1]) / (old[after] - old[after - 1]))[:, None]
    unit = np.eye(len(old))
    return torch.from_numpy((1 - shares) * unit[after - 1] + shares * unit[after]).to(nodes) @ nodes


def nodes_along(shooting: Shooting, motion: Motion) -> Tensor:
    """The flat nodes of another motion of the same particles. They stand still after its end."""
    if (nodes := getattr(motion, "nodes", None)) is not None:
        return resampled(nodes, motion.shooting.knots, shooting.knots)
    knots = np.clip(shooting.knots, motion.system.plan_start, motion.boundary_conditions[-1].time)
    times, places = np.unique(knots, return_inverse=True)
    return sample(motion, torch.from_numpy(times)).detach()[places].transpose(0, 1)
