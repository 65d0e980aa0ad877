"""The `jitney` command. Each command imports what it needs as it starts, to start quickly."""

import asyncio
import json
import logging
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from jitney import __version__
from jitney.client import Client
from jitney.config import PLANNERS
from jitney.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

AsJson = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Folder = Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="Where to write.")]
KeepOut = Annotated[
    Path | None, typer.Option(metavar="MASK", help="A map whose occupied cells are forbidden.")
]
ConfigName = Annotated[
    str | None, typer.Option(metavar="FILE", help="Or a preset. Default: ./car.toml, if any.")
]
CarMap = Annotated[Path | None, typer.Option("--map", help="Without one, the car maps as it goes.")]
Start = Annotated[
    str | None, typer.Option(metavar="X,Y,YAW", help="Without it, the car finds itself on the map.")
]
Extend = Annotated[Path | None, typer.Option(metavar="MAP", help="A map of Jitney's to add to.")]
MapFile = Annotated[Path, typer.Argument(metavar="MAP")]
VehicleName = Annotated[str, typer.Option(help="A preset, or a car.toml.")]
Shortest = Annotated[
    bool, typer.Option("--shortest", help="However much it reverses or hugs walls.")
]
NoOdometry = Annotated[bool, typer.Option("--no-odometry", help="Ignore the log's wheels.")]
Goals = Annotated[
    list[str] | None, typer.Option(metavar="X,Y[,YAW]", help="Repeat it for checkpoints.")
]
Port = Annotated[str | None, typer.Option(metavar="DEVICE", help="The motor board's serial port.")]
WebPort = Annotated[int | None, typer.Option(min=0, max=65535, help="The dashboard's; 0: any.")]
Topic = Annotated[str | None, typer.Option(help="The scan topic, if a bag has several.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Jitney makes a small robot car drive itself. Start with `jitney demo`."""


@app.command()
def demo(
    headless: Annotated[bool, typer.Option("--headless", help="No browser or live view.")] = False,
    seconds: Annotated[float | None, typer.Option(min=0, help="Patrol for this long.")] = None,
    port: WebPort = 0,
    output: Folder = Path("jitney-demo"),
    as_json: AsJson = False,
) -> None:
    """Watch a simulated car map an unknown floor and reach its goals."""
    from jitney_tools.cli.demo import run_demo

    raise typer.Exit(run_demo(headless, seconds, port or 0, output, as_json))


@app.command()
def init(
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE")] = Path("car.toml"),
    vehicle: Annotated[str, typer.Option(help="f1tenth, trx4, trx6 or burger.")] = "f1tenth",
    lidar_port: Annotated[str, typer.Option(metavar="DEVICE", help="If not on USB.")] = "auto",
    board_port: Annotated[str, typer.Option(metavar="DEVICE", help="If not on USB.")] = "auto",
    phone: Annotated[
        bool | None,
        typer.Option(help="Let others on the network open the dashboard. Default: ask."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a commented car.toml from what is plugged in."""
    from jitney_tools.cli.setup import write_config

    write_config(output, vehicle, {"lidar": lidar_port, "board": board_port}, phone, as_json)


@app.command()
def flash(
    port: Port = None,
    board: Annotated[
        str | None, typer.Option(help="uno or micropython, if it cannot tell.")
    ] = None,
    config: ConfigName = None,
    as_json: AsJson = False,
) -> None:
    """Put the firmware, and the settings of car.toml, on the motor board."""
    from jitney_tools.cli.board import flash_board

    raise typer.Exit(flash_board(port, board, config, as_json))


@app.command()
def doctor(config: ConfigName = None, as_json: AsJson = False) -> None:
    """Check each part of the car, and say how to mend it."""
    from jitney_tools.cli.setup import run_doctor

    raise typer.Exit(run_doctor(config, as_json))


@app.command()
def hil(
    port: Port = None,
    emulate: Annotated[str | None, typer.Option(help="uno or micropython.")] = None,
    as_json: AsJson = False,
) -> None:
    """Check that a motor board obeys and stops: a real one, wheels off the ground, or emulated."""
    from jitney_tools.cli.board import check_board

    raise typer.Exit(check_board(port, emulate, as_json))


@app.command()
def service(
    config: ConfigName = None,
    map_file: CarMap = None,
    start: Start = None,
    goal: Goals = None,
    keep_out: KeepOut = None,
    user: Annotated[str | None, typer.Option(help="Default: whoever ran sudo.")] = None,
    rules_only: Annotated[bool, typer.Option("--rules-only", help="Only the udev rules.")] = False,
    remove: Annotated[bool, typer.Option("--remove", help="Take it all out again.")] = False,
    root: Annotated[Path, typer.Option(help="Only write the files, under this folder.")] = Path(
        "/"
    ),
    as_json: AsJson = False,
) -> None:
    """Start the car at boot, unarmed, under systemd's watchdog."""
    from jitney_tools.cli.setup import install_service, remove_service, service_command

    if remove:
        remove_service(root, as_json)
    else:
        command = (
            None if rules_only else service_command(config, map_file, start, goal or [], keep_out)
        )
        install_service(command, user, root, as_json)


@app.command()
def run(
    config: ConfigName = None,
    map_file: CarMap = None,
    start: Start = None,
    goal: Goals = None,
    wait: Annotated[bool, typer.Option("--wait", help="Leave arming to a person.")] = False,
    keep_out: KeepOut = None,
    extend: Extend = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="Save the map there.")
    ] = None,
    port: WebPort = None,
    as_json: AsJson = False,
) -> None:
    """Run the car. --goal arms it. Then space stops it, a arms it, and q ends."""
    from jitney_tools.cli.ground import Ground
    from jitney_tools.cli.run import run_car

    ground = Ground.read(map_file, extend, keep_out, start, goal or [])
    raise typer.Exit(run_car(config, ground, wait, output, port, as_json))


@app.command()
def sim(
    scenario: Path,
    output: Folder,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    runs: Annotated[int | None, typer.Option(min=1, help="That many seeds, from --seed.")] = None,
    as_json: AsJson = False,
) -> None:
    """Run a scenario in the simulator, faster than life."""
    from jitney_tools.cli.sim import simulate

    raise typer.Exit(simulate(scenario, output, seed, runs, as_json))


@app.command()
def replay(
    recording: Path,
    check: Annotated[bool, typer.Option("--check", help="Exit 1 if its commands differ.")] = False,
    config: Annotated[str | None, typer.Option(metavar="FILE", help="Other settings.")] = None,
    port: WebPort = None,
    as_json: AsJson = False,
) -> None:
    """Run the car's code again on a recording."""
    from jitney_tools.cli.replay import replay_recording

    raise typer.Exit(replay_recording(recording, config, check, port, as_json))


@app.command()
def report(recording: Path, output: Folder = Path("report"), as_json: AsJson = False) -> None:
    """Make one HTML page of a recorded run, and its control data as CSV."""
    from jitney_tools.cli.replay import write_report

    write_report(recording, output, as_json)


@app.command()
def plan(
    map_file: MapFile,
    start: Annotated[str | None, typer.Option(metavar="X,Y,YAW")] = None,
    goal: Annotated[str | None, typer.Option(metavar="X,Y[,YAW]")] = None,
    queries: Annotated[Path | None, typer.Option(help="Starts and goals: CSV or .scen.")] = None,
    planner: Annotated[str, typer.Option(help=", ".join(PLANNERS))] = "hybrid",
    vehicle: VehicleName = "f1tenth",
    deadline: Annotated[float, typer.Option(min=0, help="Seconds for each query.")] = 10.0,
    shortest: Shortest = False,
    seed: Annotated[int, typer.Option(min=0, help="For rrt and rrtstar.")] = 0,
    keep_out: KeepOut = None,
    output: Annotated[Path | None, typer.Option("-o", "--output", metavar="PICTURE.png")] = None,
    as_json: AsJson = False,
) -> None:
    """Plan paths on a map."""
    from jitney_tools.cli import plan

    asked = plan.queries_from(start, goal, queries)
    planning = plan.Planning.load(map_file, keep_out, vehicle, planner, asked)
    if plan.is_for_a_point(queries):
        works = plan.point_works(planning)
    else:
        works = plan.vehicle_works(planning, queries is None, shortest, seed)
    raise typer.Exit(plan.plan_all(planning, works, deadline, output, as_json))


@app.command()
def compare(
    map_file: MapFile,
    output: Folder = Path("comparison"),
    queries: Annotated[Path | None, typer.Option(help="Default: MAP.csv, beside the map.")] = None,
    planners: Annotated[str | None, typer.Option(metavar="A,B|all", help="Default: all.")] = None,
    controllers: Annotated[str | None, typer.Option(metavar="A,B|all")] = None,
    deadlines: Annotated[str, typer.Option(metavar="S,S", help="For planners.")] = "0.05,0.5",
    seeds: Annotated[int, typer.Option(min=1)] = 3,
    vehicle: VehicleName = "f1tenth",
    shortest: Shortest = False,
    as_json: AsJson = False,
) -> None:
    """Compare planners, or controllers in the simulator, on your own map and vehicle."""
    from jitney_tools.cli.compare import compare, queries_for
    from jitney_tools.cli.plan import Planning

    asked = queries_for(map_file, queries)
    planning, names = Planning.load(map_file, None, vehicle, None, asked), (planners, controllers)
    raise typer.Exit(compare(planning, names, deadlines, seeds, shortest, output, as_json))


@app.command()
def inspect(file: Path, topic: Topic = None, as_json: AsJson = False) -> None:
    """Say what is in a map or a log."""
    from jitney_tools.cli.inspect import inspect_file

    inspect_file(file, topic, as_json)


@app.command("map")
def make_map(
    log: Path,
    output: Folder,
    no_loop_closure: Annotated[
        bool, typer.Option("--no-loop-closure", help="Scan matching alone.")
    ] = False,
    no_odometry: NoOdometry = False,
    topic: Topic = None,
    extend: Extend = None,
    as_json: AsJson = False,
) -> None:
    """Make a map from a CARMEN log, a ROS bag or an MCAP file."""
    from jitney_tools.cli.map import Log, map_log

    source = Log(log, topic, not no_odometry)
    raise typer.Exit(map_log(source, output, not no_loop_closure, extend, as_json))


@app.command()
def localize(
    map_file: MapFile,
    log: Path,
    output: Folder,
    start: Start = None,
    skip: Annotated[float, typer.Option(min=0, metavar="S", help="Seconds to pass over.")] = 0.0,
    no_odometry: NoOdometry = False,
    topic: Topic = None,
    as_json: AsJson = False,
) -> None:
    """Find where on a map a log was taken, and follow it."""
    from jitney_tools.cli.map import Log, localize_log

    source = Log(log, topic, not no_odometry)
    raise typer.Exit(localize_log(map_file, source, output, start, skip, as_json))


@app.command()
def bench(
    names: Annotated[list[str] | None, typer.Argument(help="Default: all of them.")] = None,
    data: Annotated[
        Path | None, typer.Option(envvar="JITNEY_DATA", help="The folder of benchmark data.")
    ] = None,
    output: Folder = Path("out/bench"),
    as_json: AsJson = False,
) -> None:
    """Measure the documented figures, each beside its peer or target."""
    from jitney_tools.cli.bench import run_benchmarks

    raise typer.Exit(run_benchmarks(names or [], data, output, as_json))


Url = Annotated[str | None, typer.Option(envvar="JITNEY_URL", help="The dashboard's address.")]


@app.command(context_settings={"ignore_unknown_options": True})  # for a negative x
def goto(
    goals: Annotated[list[str], typer.Argument(help="X,Y[,YAW], or a place's name.")],
    wait: Annotated[bool, typer.Option(help="Until it arrives.")] = True,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Arm a running car, and send it through the goals."""
    from jitney_tools.cli.remote import go_to

    raise typer.Exit(go_to(Client(url), goals, wait, as_json))


@app.command()
def stop(url: Url = None, as_json: AsJson = False) -> None:
    """Stop a running car."""
    Client(url).stop()
    print(json.dumps({"stopped": True}) if as_json else "Stopped.")


@app.command()
def status(url: Url = None, as_json: AsJson = False) -> None:
    """Say how a running car is."""
    from jitney_tools.cli.remote import show_status

    show_status(Client(url), as_json)


@app.command()
def teleop(url: Url = None, as_json: AsJson = False) -> None:
    """Drive a running car from the keyboard."""
    from jitney_tools.cli.remote import show_status, teleop

    asyncio.run(teleop(Client(url)))
    show_status(Client(url), as_json)


class _Stderr(logging.Handler):
    """Finds the stream anew each time, as a progress bar stands in for it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"{record.levelname.lower()}: {self.format(record)}", file=sys.stderr)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny
    logging.basicConfig(handlers=[_Stderr()], format="%(message)s")
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        if "--json" in sys.argv:
            print(json.dumps({"error": str(error)}))
        sys.exit(2)
