"""Reading and writing the files that people bring."""

from torchslice.files.clouds import read_cloud, read_pair

__all__ = ["read_cloud", "read_pair"]
