"""The first release exported these names from here. Their home is `torchslice.gaussian`."""

from torchslice.gaussian import (
    GaussianDiscrepancy,
    GaussianRollout,
    GaussianTrajectory,
    discrepancy,
)

__all__ = ["GaussianDiscrepancy", "GaussianRollout", "GaussianTrajectory", "discrepancy"]
