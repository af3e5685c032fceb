# Plans in flight, in metres and seconds. `quadrotors` needs RotorPy, from the bench extra.
version: 1
tasks: [disturbed, replanning, quadrotors]
overtime: 5.0   # flown past the horizon
drones: 120
flights: 20
untracked_flights: 2
disturbances: {gusts: 0.2, mass: 1.1, noise: 0.02}
upsets: [0.02, 0.05, 0.15]
upset_times: [5.0, 10.0, 15.0, 20.0, 25.0]
upset_draws: 2   # at each time; the fresh plan is timed as often
quadrotors: 25
vehicles: [hummingbird, crazyflie]   # the picture is of the first
quadrotor_flights: 3
slower_tracking: 3.0   # flown beside "auto" and None
wind: [2.0, 2.0, 0.0]
turbulence: 1.0   # the deviation of the wind along each axis
seed: 0
small:
  overtime: 1.0
  drones: 6
  flights: 1
  untracked_flights: 1
  upsets: [0.15]
  upset_times: [15.0]
  upset_draws: 1
  quadrotors: 4
  vehicles: [hummingbird]
  quadrotor_flights: 1
