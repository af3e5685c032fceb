"""Holds particles on their planned paths: LQR about the plan, with a disturbance observer.

`reference` is the plant along the plan, `design` makes the gains, and `controller` applies them.
"""
