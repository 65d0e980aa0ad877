# A car with no goals, for trying an edge: see docs/edge.md.
map: maps/obstacles.yaml
timeout_s: 3600
robots:
- name: rover
  vehicle: f1tenth
  start: [1, 3, 0]
