# Learn three directions to slice along, in eight dimensions of which only two need steering.
version: 1
seed_everything: 0
model:
  class_path: torchslice.training.ControllerTuning
  init_args:
    dimension: 8
    gain: torchslice.gains.DimensionScaled
    learn_directions: true
    directions: 3
    times: 8
    terminal_weight: 100
data:
  source: normal
  target: eight_gaussians:8
  batch_size: 256
  steps_per_epoch: 25
trainer:
  max_epochs: 8
  default_root_dir: outputs/training/directions
