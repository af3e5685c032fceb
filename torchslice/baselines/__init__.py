"""The exact minimum energy and its path, to judge a rollout against."""

from torchslice.baselines.exact import displacement_interpolation, minimum_energy

__all__ = ["displacement_interpolation", "minimum_energy"]
