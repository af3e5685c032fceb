# Example 2, with the paper's system and parameters, on photographs instead of its paintings.
version: 1
source: coffee            # astronaut, chelsea, coffee or rocket
target: rocket
longer_side: 160
steps: 60
directions: 32            # a Fibonacci lattice
exact_pixels: 1500        # the subsample compared with exact transport
seed: 0
small:
  longer_side: 24
  steps: 15
  exact_pixels: 150
