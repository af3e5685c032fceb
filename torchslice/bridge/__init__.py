"""Schrödinger bridges: the least-energy feedback that steers a law under noise.

Everything here is in units of the noise. With no input, the state z is a Gaussian martingale whose
covariance grows by I in all, and A is the part of that which is still to come.
"""
