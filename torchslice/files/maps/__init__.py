"""Occupancy grids from the files that robots, benchmarks and people keep them in."""
