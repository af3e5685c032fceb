# The paper's randomized controller: one random direction in each step.
version: 1
rollout: integrator
gain: remaining_time
directions: 1
steps: 200
