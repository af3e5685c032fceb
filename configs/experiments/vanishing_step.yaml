# One random direction a step against the averaged flow, on Example 1's mixtures with gain 1/(1−t).
version: 1
particles: 1000
end: 0.8                  # the theorem holds up to any time before the horizon
steps: [10, 20, 40, 80, 160, 320, 640]
repeats: 32
reference_steps: 2560
reference_directions: 64  # evenly spaced on the half circle
seed: 0
small:
  particles: 100
  end: 0.5
  steps: [4, 96]
  repeats: 24
  reference_steps: 192
  reference_directions: 32
