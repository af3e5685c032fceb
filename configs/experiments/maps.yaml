# Robots on grid maps. Each plan is replayed through SciPy, and checked at `samples` times.
version: 1
tasks: [unlabelled, paired, aisle]
folder: null   # of MovingAI's .map and .scen files; without it, only the maze and the circle are run
maze: 16       # crossings on a side
robots: [20, 100, 300]
circle: 100
scenario: 50   # its first robots
samples: 1500
seed: 0
small:
  maze: 3
  robots: [3]
  circle: 4
  samples: 200
