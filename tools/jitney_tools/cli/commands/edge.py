"""The commands for an edge server."""

from pathlib import Path
from typing import Annotated

import typer

from jitney_tools.cli.commands.options import AsJson, WebPort

app = typer.Typer()
State = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The edge's folder. Default: ./edge")
]


@app.callback(invoke_without_command=True)
def edge(
    context: typer.Context,
    state: State = None,
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="For cars, on UDP. Default: the port that they dial."
        ),
    ] = None,
    host: Annotated[str, typer.Option(help="The dashboard's.")] = "127.0.0.1",
    port: WebPort = 8472,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Dask's.")] = None,
    as_json: AsJson = False,
) -> None:
    """Serve cars: their jobs, and their dashboards. Begin with `jitney edge init`."""
    context.obj = state or Path("edge")
    if context.invoked_subcommand is None:
        from jitney_tools.cli.edge import serve

        serve(context.obj, listen, (host, port or 0), scheduler, as_json)


@app.command()
def init(
    context: typer.Context,
    address: Annotated[
        str | None,
        typer.Option(
            metavar="HOST[:PORT]", help="What cars will dial. Default: this computer's name."
        ),
    ] = None,
    state: State = None,
    as_json: AsJson = False,
) -> None:
    """Make the edge's folder and its certificate."""
    from jitney_tools.cli.edge import create

    create(state or context.obj, address, as_json)


@app.command()
def enroll(
    context: typer.Context,
    name: str,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="Default: NAME.credentials")
    ] = None,
    state: State = None,
    as_json: AsJson = False,
) -> None:
    """Make a car's credentials file. Any earlier one of that name stops working."""
    from jitney_tools.cli.edge import enroll

    enroll(state or context.obj, name, output or Path(f"{name}.credentials"), as_json)


@app.command()
def revoke(context: typer.Context, name: str, state: State = None, as_json: AsJson = False) -> None:
    """Shut a car out. A running edge drops it within a second."""
    from jitney_tools.cli.edge import revoke

    revoke(state or context.obj, name, as_json)
