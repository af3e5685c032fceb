"""Minimum-energy control of ẋ = A(t) x + B(t) u + c(t) and of its sampled form, in closed form."""
