# Learn the gain schedule of a sliced controller on a damped, fully actuated oscillator.
version: 1
seed_everything: 0
model:
  class_path: torchslice.training.ControllerTuning
  init_args:
    dimension: 2
    system:
      A: [[-1.5, 1], [-1, -1.5]]
      B: [[1, 0], [0, 1]]
    times: 12
    terminal_weight: 2000
data:
  source: normal
  target: moons
  batch_size: 512
  steps_per_epoch: 25
trainer:
  max_epochs: 6
  default_root_dir: outputs/training/gain
