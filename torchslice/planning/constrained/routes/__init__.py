"""Collision-free initial guesses, from a roadmap of the free space."""
