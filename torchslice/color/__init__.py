"""Colour transfer between images."""

from torchslice.color.lab import lab_to_rgb, rgb_to_lab

__all__ = ["lab_to_rgb", "rgb_to_lab"]
