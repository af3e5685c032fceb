# Algorithm 1 on the double integrator, between Example 1's mixtures in the phase plane.
version: 1
particles: 1500
steps: [2, 5, 10, 20, 60, 120]
replay_steps: 20          # the run that SciPy replays
seed: 0
small:
  particles: 150
  steps: [5, 20]
  replay_steps: 4
