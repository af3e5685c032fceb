"""Train, validate, test or apply a model of torchslice.training, through LightningCLI."""

from __future__ import annotations

import logging
import warnings

# Advice that does not apply: the batches are slices of tensors in memory, logged by the epoch.
_IRRELEVANT = (
    "LightningCLI's args parameter",
    r".*isinstance\(treespec, LeafSpec\)",
    "The number of training batches",
    "The dirpath has changed",
)


def run_argv(argv: list[str]) -> None:
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    from torchslice.training.command import TrainingCLI

    for message in _IRRELEVANT:
        warnings.filterwarnings("ignore", message)
    # Lightning's notes on absent accelerators and on its services would bury an error.
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        TrainingCLI(argv)
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error
    finally:
        logger.setLevel(level)
