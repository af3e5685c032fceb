"""Optimal control of one particle, batched over a swarm.

Start with `system` (what dynamics must provide), `motion` (an input and the path that it causes)
and `solver` (what the planner asks of each kind of plant). `linear/` solves those problems in
closed form, and `nonlinear/` by numerical optimization. `lqr` has the feedback gains of both.
"""
