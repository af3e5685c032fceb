version: 1
configs: [generator, feedback, gain, directions]
epochs: null
data: {}
new_points: 10000
alone: 12
seed: 0
small:
  epochs: 1
  data: {samples: 200, batch_size: 32, steps_per_epoch: 3}
  new_points: 100
  alone: 1
