# Long shows. The peak of memory is the process's so far, so the larger shows come last.
version: 1
leg_by_leg: {drones: 200, keyframes: 19, stops: true}   # also planned as one show
shows:
  - {drones: 100, keyframes: 20, stops: false}
  - {drones: 100, keyframes: 40, stops: false}
  - {drones: 100, keyframes: 80, stops: false}
  - {drones: 1000, keyframes: 40, stops: true}
  - {drones: 1000, keyframes: 40, stops: false}
replay_steps: 48
seed: 0
small:
  leg_by_leg: {drones: 8, keyframes: 2, stops: true}
  shows: [{drones: 8, keyframes: 5, stops: false}]
