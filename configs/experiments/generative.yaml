# SlicedFlow from Gaussian noise to 2-D shapes and to digits, and as a density.
version: 1
seed: 0
shapes: [eight Gaussians, moons, S-curve, checkerboard]
training_points: 10000
test_points: 1000 # in each draw of new points
draws: 40
max_layers: 400
# Minibatch-OT flow matching is scored after each of these numbers of steps.
matching_checkpoints: [1000, 2000, 4000, 8000]
matching_batch: 64
matching_width: 128
matching_learning_rate: 0.005
density_grid: 500 # points along each side of the integral
training_digits: 1500

small:
  shapes: [moons]
  training_points: 300
  test_points: 100
  draws: 2
  max_layers: 8
  matching_checkpoints: [10, 40]
  density_grid: 100
  training_digits: 100
