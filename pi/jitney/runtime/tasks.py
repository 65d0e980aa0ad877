"""A row of the car's table of tasks, and how well that task keeps to it."""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, NamedTuple


class Task(NamedTuple):
    name: str
    run: Callable[[], Coroutine[Any, Any, None]]
    rate_hz: float  # the least, if it also wakes on a topic
    budget_ms: float  # for one turn


@dataclass
class Timing:
    """Measured on the real clock, for people to read. Nothing that the car does depends on it."""

    turns: int = 0
    total_ms: float = 0.0
    longest_ms: float = 0.0
    over_budget: int = 0
    crashes: int = 0

    def add(self, took_ms: float, budget_ms: float) -> None:
        self.turns += 1
        self.total_ms += took_ms
        self.longest_ms = max(self.longest_ms, took_ms)
        self.over_budget += took_ms > budget_ms
