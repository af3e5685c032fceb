"""The least slack of a swarm at given times, for plots and for states that have been rounded."""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.constraints.gauge import Gauge
from torchslice.constraints.neighbours import closest_pair
from torchslice.control.motion import Motion
from torchslice.control.sampling import sample

_ROWS_AT_ONCE = 1 << 19


@torch.no_grad()
def slacks_at(motion: Motion, gauge: Gauge, times: Tensor, dtype: torch.dtype) -> Tensor:
    """`(Q, members of the batch)`, for states and inputs that are rounded to `dtype`."""
    count, least = motion.starts.shape[-2], []
    for part in times.split(max(1, _ROWS_AT_ONCE // motion.starts[..., 0].numel())):
        rows = sample(motion, part).to(dtype).double()
        rows = torch.cat([rows, part.to(rows)[:, None, None].expand_as(rows[..., :1])], -1)
        clouds = rows[..., gauge.columns].reshape(-1, count, len(gauge.columns))
        if gauge.kind == "pair":
            gaps = [closest_pair(cloud)[0] for cloud in gauge.stretched(clouds)]
            least.append(rows.new_tensor(gaps) - (gauge.size or 0.0))
        else:
            least.append(gauge.slack(clouds).amin(1))
    slacks = torch.cat(least).view(len(times), -1)
    return slacks.where(gauge.applies_at(times).to(slacks.device)[:, None], torch.inf)
