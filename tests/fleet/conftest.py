import json

import pytest

from jitney.files.maps import write_map
from jitney_tools.sim.scenario import read_scenario
from jitney_tools.sim.simulation import Simulation


@pytest.fixture
def fleet(tmp_path):
    """Makes a simulation from a scenario file. Each robot is a start, a goal or None, and more."""

    def fleet(grid, *robots, folder=None, **keys):
        write_map(tmp_path, grid)
        entries = [
            {"name": name, "vehicle": "f1tenth", "start": start, "goals": [goal] * bool(goal)}
            | more
            for name, (start, goal, more) in zip("abcdef", robots, strict=False)
        ]
        tables = {"map": "map.yaml", "robots": entries, "coordination": "dmpc", "timeout_s": 70}
        (tmp_path / "fleet.yaml").write_text(json.dumps(tables | keys))
        return Simulation(read_scenario(tmp_path / "fleet.yaml"), folder=folder)

    return fleet
