# Every kind of plant and target.
version: 1
parts: [replays, optimality, gusts, picture, textbook, speed]
particles: 500
paired_particles: 20      # for IPOPT on every pair, and under gusts
seeds: 3                  # of the replays, which report the worst
holds: 80                 # inputs that a policy gives
seed: 100
small:
  parts: [replays, gusts]
  particles: 4
  paired_particles: 4
  seeds: 1
  holds: 40
