# Robots swap across a circle at every radius and step, and the first swap is drawn.
# Square lattices of these sides are shuffled for the timing.
version: 1
robots: 64
radii: [10.0, 8.0, 12.0]
steps: [0.1, 0.05, 0.08, 0.2]
longest: 90.0
sides: [10, 32, 64, 100]
timed_steps: 40
rounds: 3
seed: 0
small:
  robots: 8
  radii: [2.0]
  steps: [0.1, 0.2]
  sides: [4, 8]
  timed_steps: 5
  rounds: 1
