# The paper's averaged feedback with its gain 1/(1 - t). It stops short of the target;
# `gain: dimension_scaled` comes much closer.
version: 1
rollout: integrator
gain: remaining_time
directions: 32
steps: 60
