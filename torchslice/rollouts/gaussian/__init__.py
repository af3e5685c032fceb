"""The averaged sliced flow between two Gaussian laws, without particles."""

from torchslice.rollouts.gaussian.rollout import GaussianRollout
from torchslice.rollouts.gaussian.trajectory import GaussianTrajectory

__all__ = ["GaussianRollout", "GaussianTrajectory"]
