# Distil a plan into a neural feedback that takes a double integrator's
# (position, velocity) from a Gaussian to eight clusters.
version: 1
seed_everything: 0
model:
  class_path: torchslice.training.FeedbackDistillation
  init_args:
    dimension: 2
    system:
      A: [[0, 1], [0, 0]]
      B: [[0], [1]]
      horizon: 2
data:
  source: normal
  target: eight_gaussians
trainer:
  max_epochs: 25
  check_val_every_n_epoch: 5
  default_root_dir: outputs/training/feedback
