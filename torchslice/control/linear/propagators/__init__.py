"""The transition matrix Φ and the controllability Gramian of any interval of time."""
