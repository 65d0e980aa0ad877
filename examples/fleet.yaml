# Two cars change places, and a small robot crosses their way: see docs/fleets.md.
map: maps/obstacles.yaml
coordination: dmpc
link: {delay_ms: 100, jitter_ms: 20, loss: 0.02}
robots:
- {name: east, vehicle: f1tenth, start: [1, 3, 0], goals: [[9, 3]]}
- {name: west, vehicle: f1tenth, start: [9, 3, 3.14], goals: [[1, 3]]}
- {name: small, vehicle: burger, start: [8, 1.5, 1.57], goals: [[8, 4.5]]}
