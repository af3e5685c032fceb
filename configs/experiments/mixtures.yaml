# Example 1, with the paper's parameters.
version: 1
particles: 10000
steps: 2250
grid_rate: 0.008          # t_k = 1 − exp(−grid_rate · k)
keep: 3                   # store every third state
measuring_directions: 96
floor_draws: 20           # pairs of independent target samples behind the sampling floor
lines: 120
contour_times: [0, 0.25, 0.5, 0.75, 1]
seed: 0
small:
  particles: 300
  steps: 225
  grid_rate: 0.08
  floor_draws: 5
  lines: 10
