# Robots swap across a circle, and square lattices of these sides are shuffled for the timing.
version: 1
robots: 64
radius: 10.0
longest: 90.0
sides: [10, 32, 64, 100]
timed_steps: 40
rounds: 3
seed: 0
small:
  robots: 8
  radius: 2.0
  sides: [4, 8]
  timed_steps: 5
  rounds: 1
