# A planar swarm driven by acceleration. The points have four columns: x, y, vx, vy.
# For a shape at rest, give the target zero velocities.
version: 1
system:
  preset: integrator_chain
  order: 2
  dimension: 2
  horizon: 1.0
