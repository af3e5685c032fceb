# Long shows. The peak of memory is the process's so far, so the larger shows come last.
version: 1
shows:
  - {drones: 200, keyframes: 19, stops: true}
  - {drones: 100, keyframes: 20, stops: false}
  - {drones: 100, keyframes: 40, stops: false}
  - {drones: 100, keyframes: 80, stops: false}
  - {drones: 1000, keyframes: 20, stops: true}
  - {drones: 1000, keyframes: 40, stops: true}
  - {drones: 1000, keyframes: 40, stops: false}
leg_by_leg: {drones: 200, keyframes: 19, stops: true}
warm_up: {drones: 600, keyframes: 1, stops: true}
replay_steps: 48   # a multiple of the knots, so that the jerk is smooth on each step
seed: 0
small:
  shows: [{drones: 8, keyframes: 2, stops: true}, {drones: 8, keyframes: 5, stops: false}]
  leg_by_leg: {drones: 8, keyframes: 2, stops: true}
  warm_up: {drones: 2, keyframes: 1, stops: true}
