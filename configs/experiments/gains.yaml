# Each gain on the single integrator with the default directions, and the planned rollout.
version: 1
particles: 1500
steps: [15, 60, 240]
constant_per_dimension: 4   # the constant gain is this times the dimension
seed: 0
small:
  particles: 60
  steps: [15]
