"""Minimum-energy control of ẋ = f(t, x, u), by direct single shooting."""
