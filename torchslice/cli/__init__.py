"""The `torchslice` command."""

from torchslice.cli.dispatch import main

__all__ = ["main"]
