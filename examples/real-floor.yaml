# A flawed car crosses a ramp and passes a dark chair leg: see docs/simulator.md.
map: maps/obstacles.yaml
robots:
- name: car
  vehicle: f1tenth
  start: [1, 3, 0]
  goals: [[9, 3]]
  flaws: {lidar_tilt_deg: 2, ghosts: 0.002, least_speed: 0.5, steering_play_deg: 2}
ramps:
- {from_x: 3, to_x: 6, degrees: 4}
posts:
- {at: [7.5, 3], radius: 0.01, echo: 0.3}
