# Adaptive directions against random frames.
version: 1
particles: 4000
problems:                   # each with its dimensions
  moons: [64, 256]
  eight clusters: [64]
  moons, equal covariances: [64, 256]
  ring, equal covariances: [64]
  equal laws: [64]
  moons, correlated: [64]
  moons, badly scaled: [64]
draws: 4
random_draws: 1             # of the methods with random frames, which vary little
count: 12                   # of adaptive directions in a step of the feedback
digits: 1500
digit_counts: [32, 64]
digit_steps: [60, 120]      # of the feedback with random frames
seed: 0
small:
  particles: 600
  problems: {moons: [16]}
  draws: 1
  digits: 200
  digit_counts: [64]
  digit_steps: [60]
