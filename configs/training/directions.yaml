# Learn three directions and a gain, in eight dimensions of which only two need steering.
version: 1
seed_everything: 0
model:
  class_path: torchslice.training.ControllerTuning
  init_args:
    dimension: 8
    learn_directions: true
    directions: 3
    times: 4
    terminal_weight: 300
data:
  source: normal
  target: eight_gaussians:8
  batch_size: 1024
  steps_per_epoch: 25
trainer:
  max_epochs: 6
  default_root_dir: outputs/training/directions
