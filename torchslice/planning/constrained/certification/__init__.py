"""Whether a motion keeps a constraint at all times, decided without the optimizer."""
