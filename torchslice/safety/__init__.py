"""The safety filter, which changes any input as little as it must to keep the constraints."""

from torchslice.safety.filter import SafetyFilter

__all__ = ["SafetyFilter"]
