"""Reading and writing the files that people bring."""

from torchslice.files.clouds import read_cloud, read_pair
from torchslice.files.drones.writers import write_crazyswarm, write_skybrush
from torchslice.files.maps.reader import read_map

__all__ = ["read_cloud", "read_map", "read_pair", "write_crazyswarm", "write_skybrush"]
