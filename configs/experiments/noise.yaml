# Steering under noise, with StochasticRollout.
version: 1
tasks: [gaussians, sensors, shapes, plans]
particles: 10000
compared_particles: 1500   # new ones, flown by each policy and measured by exact transport
draws: 3
levels: [0.01, 0.3, 1.0, 3.0]   # the noise, over the target's spread
shapes: [mixtures, rings, text]
plans: [[2, 0.3], [2, 1], [16, 0.3], [16, 1], [64, 1], [128, 1]]   # dimension and noise
plan_samples: 50000   # of each law
tested_starts: 500
sensor_noises: [0.01, 0.1, 0.5]
seed: 0
small:
  particles: 300
  compared_particles: 100
  draws: 1
  levels: [0.5]
  shapes: [mixtures]
  plans: [[2, 1]]
  plan_samples: 500
  tested_starts: 20
  sensor_noises: [0.1]
