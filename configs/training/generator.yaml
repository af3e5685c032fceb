# Train a generator from 8-D noise to two moons with the sliced loss.
version: 1
seed_everything: 0
model:
  class_path: torchslice.training.SlicedMatching
  init_args:
    network:
      class_path: torchslice.training.MLP
      init_args: {inputs: 8, outputs: 2, width: 64, depth: 4}
    directions: 32
    learning_rate: 0.03
data:
  source: normal:8
  target: moons
  batch_size: 1024
trainer:
  max_epochs: 15
  default_root_dir: outputs/training/generator
