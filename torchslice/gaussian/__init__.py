"""The sliced discrepancy between two Gaussian laws, in closed form."""

from torchslice.gaussian.field import GaussianDiscrepancy, discrepancy

__all__ = ["GaussianDiscrepancy", "discrepancy"]
