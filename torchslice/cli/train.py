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
    "Be aware that when using `ckpt_path`",
)
_CHATTY = ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.seed")


def run_argv(argv: list[str]) -> None:
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    from torchslice.training.command import TrainingCLI
    from torchslice.training.parser import summary

    for message in _IRRELEVANT:
        warnings.filterwarnings("ignore", message)
    # Lightning's notes on absent accelerators and on its services would bury an error.
    levels = {logger: logger.level for logger in map(logging.getLogger, _CHATTY)}
    for logger in levels:
        logger.setLevel(logging.WARNING)
    try:
        TrainingCLI(argv)
    except (ValueError, MisconfigurationException) as error:
        raise ValueError(summary(str(error))) from error
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
