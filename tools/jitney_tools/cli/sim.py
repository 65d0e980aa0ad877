"""`jitney sim`."""

from pathlib import Path

from jitney.files.text import make_folder
from jitney_tools.cli.console import prepare_kernels, show
from jitney_tools.sim.results import in_words, report, write_results
from jitney_tools.sim.scenario import read_scenario
from jitney_tools.sim.simulation import Simulation


def simulate(path: Path, folder: Path, seed: int, runs: int | None, as_json: bool) -> int:
    scenario = read_scenario(path)
    make_folder(folder)
    prepare_kernels()
    reports = []
    for each in range(seed, seed + (runs or 1)):
        place = folder / str(each) if runs else folder
        with Simulation(scenario, each, folder=place) as simulation:
            simulation.run()
        write_results(simulation, place)
        reports.append(report(simulation))
        if not as_json:
            print(f"Seed {each}: {in_words(reports[-1])}. See {place / 'run.png'}", flush=True)
    passed = sum(outcome["passed"] for outcome in reports)
    if runs:
        result = {"passed": passed == runs, "runs": reports}
        show(result, f"{passed} of {runs} runs passed.", as_json)
    elif as_json:
        show(reports[0], "", as_json)
    return int(passed < len(reports))
