"""Collision-free initial guesses, from a roadmap of the free space and a schedule on it."""
