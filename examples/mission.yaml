# One car maps a room on its way across it: see docs/simulator.md.
map: maps/obstacles.yaml
robots:
- {name: car, vehicle: f1tenth, start: [1, 3, 0], goals: [[9, 3]], knows_map: false}
