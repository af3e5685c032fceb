"""Numba kernels for CPU tensors. Imported on first use, since Numba is slow to load."""
