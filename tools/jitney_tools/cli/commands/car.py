"""The commands that run on the car."""

from pathlib import Path
from typing import Annotated

import typer

from jitney.core.errors import InputError
from jitney_tools.cli.commands.options import (
    AsJson,
    CarMap,
    ConfigName,
    Extend,
    Goals,
    KeepOut,
    Port,
    Start,
    WebPort,
)

app = typer.Typer()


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
def calibrate(
    step: Annotated[str, typer.Argument(help="all, lidar, throttle, steering, imu, rc or model.")],
    config: Annotated[Path, typer.Option(metavar="FILE")] = Path("car.toml"),
    source: Annotated[
        Path | None, typer.Option("--from", metavar="FILE", help="Fit what was recorded.")
    ] = None,
    sim: Annotated[
        str | None, typer.Option(metavar="ACTUAL.toml", help="On a simulated car like this.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="For --sim.")] = 0,
    trouble: Annotated[
        str | None, typer.Option(help="For --sim: stand, cramped, flat-battery or bumped-imu.")
    ] = None,
    physics: Annotated[str | None, typer.Option(help="For --sim: builtin or mujoco.")] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Let it move, and take each offer.")] = False,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="For plots and samples.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Let the car measure itself, and write the results to car.toml."""
    from jitney_tools.cli.calibrate import SimOptions, calibrate

    if (trouble or physics) and not sim:
        option = "--trouble" if trouble else "--physics"
        raise InputError(f"{option} is for a simulated car. Add --sim ACTUAL.toml.")
    simulated = SimOptions(sim, seed, trouble, physics or "builtin") if sim else None
    raise typer.Exit(calibrate(step, config, source, simulated, yes, output, as_json))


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
    from jitney_tools.cli.run import run_on_hardware
    from jitney_tools.cli.run_arguments import read_run_inputs

    inputs = read_run_inputs(map_file, extend, keep_out, start, goal or [])
    raise typer.Exit(run_on_hardware(config, inputs, wait, output, port, as_json))
