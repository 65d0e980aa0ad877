"""`jitney plan`."""

import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from jitney.errors import InputError
from jitney.files.maps import read_map
from jitney.files.places import read_places
from jitney.files.queries import Query, read_queries
from jitney.files.settings import load_config
from jitney.grid import Grid
from jitney.messages import Route
from jitney.planning.costmap import Costmap
from jitney.planning.planner import PLANNERS, Planner, Request, goal_trouble, start_trouble
from jitney.plugins import resolve
from jitney.vehicle import Vehicle
from jitney.work import finish
from jitney_tools.cli.console import parse_goal, parse_pose, prepare_kernels, show
from jitney_tools.pictures import drawing


@dataclass(frozen=True)
class Planning:
    map_file: Path
    grid: Grid
    keep_out: Grid | None
    vehicle: Vehicle
    deadline_s: float
    shortest: bool
    planner: Planner

    @classmethod
    def load(
        cls,
        map_file: Path,
        keep_out: Path | None,
        vehicle: str,
        planner: str,
        deadline_s: float,
        shortest: bool,
    ) -> "Planning":
        body = Vehicle.from_config(load_config(vehicle, {"driving": {"planner": planner}}))
        mask = read_map(keep_out) if keep_out else None
        return cls(
            map_file,
            read_map(map_file),
            mask,
            body,
            deadline_s,
            shortest,
            resolve(planner, PLANNERS),
        )


def queries_from(start: str | None, goal: str | None, file: Path | None) -> list[Query]:
    if file and not start and not goal:
        return read_queries(file)
    if start and goal and not file:
        return [Query(parse_pose("--start", start), parse_goal(goal))]
    raise InputError("Give either --start and --goal, or --queries.")


def plan_queries(
    planning: Planning, queries: list[Query], typed: bool, picture: Path | None, as_json: bool
) -> int:
    """A `typed` query in a wall is bad input. One from a file is an answer among the others."""
    prepare_kernels()
    places = [place for query in queries for place in (query.start, query.goal.pose)]
    costmap = Costmap(planning.grid, planning.keep_out)
    costmap.set_zones([np.array(zone) for zone in read_places(planning.map_file).keep_outs])
    walls = costmap.covering(places).clearance()
    vehicle, routes = planning.vehicle, []
    for start, goal in queries:
        trouble = start_trouble(walls, vehicle, start) or goal_trouble(walls, vehicle, goal)
        if typed and trouble:
            raise InputError(f"{planning.map_file}: {trouble}.")
        began = time.perf_counter()
        work = planning.planner(walls, Request(vehicle, start, goal, shortest=planning.shortest))
        found = finish(work, partial(_is_past, began + planning.deadline_s))
        _show_answer(found.route, found.reason, time.perf_counter() - began, as_json)
        routes.append(found.route)
    if picture:
        _draw(planning, queries, routes).save(picture)
    return 0 if all(routes) else 1


def _is_past(deadline: float) -> bool:
    return time.perf_counter() >= deadline


def _show_answer(route: Route | None, reason: str, seconds: float, as_json: bool) -> None:
    answer = {"found": bool(route), "length_m": None, "seconds": round(seconds, 6), "path": ()}
    if route is None:
        show(answer | {"reason": reason}, f"Not found: {reason}", as_json)
        return
    path, length = route.poses.copy(), round(float(route.distances[-1]), 3)
    path[:, 2] = (path[:, 2] + np.pi) % (2 * np.pi) - np.pi
    cusps = np.count_nonzero(np.diff(route.directions))
    words = f"Found {length:.2f} m in {1000 * seconds:.0f} ms; changes of direction: {cusps}"
    show(answer | {"length_m": length, "path": path.round(6).tolist()}, words, as_json)


def _draw(planning: Planning, queries: list[Query], routes: list[Route | None]) -> drawing.Drawing:
    picture = drawing.Drawing(planning.grid)
    picture.title = f"{planning.map_file.name}: {sum(map(bool, routes))} of {len(routes)} found"
    for (start, goal), route in zip(queries, routes, strict=True):
        index = 0
        while route and index < len(route) - 1:
            end = route.leg_end(index)
            back = route.directions[end] < 0
            style = (drawing.PLAN, "in reverse") if back else (drawing.TRACK, "forward")
            picture.line(route.poses[index : end + 1], *style)
            index = end
        picture.vehicle(start, planning.vehicle.outline, drawing.START, "start")
        picture.goal(goal)
    return picture
