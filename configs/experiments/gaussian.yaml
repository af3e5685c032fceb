# The closed-form flow between two planar Gaussians. The paper gives no numerical example of it.
version: 1
source_mean: [-1.5, 0.5]
source_covariance: [[2.0, 0.8], [0.8, 0.6]]
target_mean: [1.5, -0.5]
target_covariance: [[0.3, -0.3], [-0.3, 1.5]]
time_left: 1.0e-6         # where the runs on a logarithmic grid stop
steps: 100
particles: 20000          # of the rollout compared with the closed form
seed: 0
small:
  steps: 40
  particles: 1500
