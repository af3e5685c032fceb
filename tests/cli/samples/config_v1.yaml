version: 1
rollout: planned
system:
  A: [[0]]
  B: [[1]]
  horizon: 2
steps: 4
keep: 2
