"""Colour transfer between images, by sliced transport in CIELAB."""

from torchslice.color.colormap import ColorMap, recolor
from torchslice.color.io import read_image, write_image
from torchslice.color.lab import lab_to_rgb, rgb_to_lab

__all__ = ["ColorMap", "lab_to_rgb", "read_image", "recolor", "rgb_to_lab", "write_image"]
