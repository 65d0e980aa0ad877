"""The controllers, by name."""

from collections.abc import Callable

from jitney.control.band import Band
from jitney.control.controller import Controller
from jitney.control.lqr import Lqr
from jitney.control.mpc import Mpc
from jitney.control.pursuit import Pursuit
from jitney.control.stanley import Stanley
from jitney.control.tree import Tree
from jitney.vehicle import Vehicle

CONTROLLERS: dict[str, Callable[[Vehicle], Controller]] = {
    "mpc": Mpc,
    "pursuit": Pursuit,
    "stanley": Stanley,
    "lqr": Lqr,
    "band": Band,
    "tree": Tree,
}
