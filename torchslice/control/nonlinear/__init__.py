"""Minimum-energy control of ẋ = f(t, x, u), by direct multiple shooting. Begin with `solver`."""
