"""Bends a plan until it keeps its constraints. `enforcement` is the entry point.

It certifies the free motion, finds routes round the obstacles, optimizes from them by an augmented
Lagrangian, and certifies the result. `diagnosis` says why a request cannot be met.
"""
