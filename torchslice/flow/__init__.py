"""A sliced transport map that is fitted once and then applied to new points."""

from torchslice.flow.module import SlicedFlow

__all__ = ["SlicedFlow"]
