"""Dynamics: the systems that come with the library, and the classes that your own derives from."""

from torchslice.control.linear.frozen import FrozenSystem
from torchslice.control.linear.realization import Realization, realize
from torchslice.control.motion import Motion
from torchslice.control.system import System
from torchslice.systems.discrete import DiscreteSystem
from torchslice.systems.integrator import Integrator
from torchslice.systems.linear import LinearSystem, as_system
from torchslice.systems.nonlinear import NonlinearSystem
from torchslice.systems.sensor import Sensor

__all__ = [
    "DiscreteSystem",
    "FrozenSystem",
    "Integrator",
    "LinearSystem",
    "Motion",
    "NonlinearSystem",
    "Realization",
    "Sensor",
    "System",
    "as_system",
    "realize",
]
