"""Random streams derived from a user's seed.

A stream is counter-based: draw k is seeded by a hash of the seed and k, so its whole state is two
integers. Stored objects continue their streams, so these derivations must never change.
"""

from __future__ import annotations

import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np

from torchslice._core.checks import check_count

if TYPE_CHECKING:
    from torch import Generator

MAX_SEED = 2**63 - 1


def check_seed(seed: object, *, stored: bool = True) -> int:
    """Return `seed` as an int. One that is `stored` in a tensor must fit in it."""
    if (number := check_count(seed, "seed", 0)) > MAX_SEED and stored:
        raise ValueError(f"seed must be below 2**63, got {seed}.")
    return number


def derive_seed(*keys: int) -> int:
    """A seed that is independent of the seed of any other tuple of keys."""
    # SeedSequence ignores trailing zeros, so the length is a key too.
    return int(np.random.SeedSequence([len(keys), *keys]).generate_state(1)[0])


def draw_seed(seed: int, draw: int) -> int:
    """The seed of draw number `draw` of the stream that has this `seed`."""
    return int.from_bytes(hashlib.sha256(f"{seed} {draw}".encode()).digest()[:8], "little")


def torch_generator(seed: int, device: Any = "cpu") -> Generator:
    import torch

    return torch.Generator(device).manual_seed(seed)


def numpy_generator(seed: int | None, draw: int) -> np.random.Generator:
    """One draw of a seeded stream. With no seed, it follows `torch.manual_seed`."""
    import torch

    keys = torch.randint(2**62, (1,), device="cpu").tolist() if seed is None else [seed, draw]
    return np.random.default_rng(keys)
