"""Adaptive directions: the subspace in which two laws differ, and the sliced field within it."""
