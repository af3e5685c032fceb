# Damped oscillators pushed by one force. The points have two columns: position and velocity.
version: 1
system:
  A: [[0, 1], [-4, -0.2]]
  B: [[0], [1]]
  horizon: 3.0
steps: 120
