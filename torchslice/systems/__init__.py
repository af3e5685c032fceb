"""Linear dynamics: transition matrices, Gramians, and inputs that realize a displacement."""

from torchslice.systems.frozen import FrozenSystem
from torchslice.systems.linear import LinearSystem, as_system
from torchslice.systems.realization import Realization, realize

__all__ = ["FrozenSystem", "LinearSystem", "Realization", "as_system", "realize"]
