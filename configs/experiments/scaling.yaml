# Example 2's run at many sizes. The paper times 2,000 (exact) and 20,480 (sliced).
version: 1
sliced_sizes: [500, 2000, 8000, 20480, 50000]
exact_sizes: [500, 1000, 2000, 3000]
steps: 60
directions: 32
repeats: 2
seed: 0
small:
  sliced_sizes: [1000]
  exact_sizes: [1000]
  steps: 3
  repeats: 1
