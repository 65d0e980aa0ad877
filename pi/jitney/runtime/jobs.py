"""Jobs: work that is too long for a task's turn, done on the side within a budget."""

from typing import Generic, TypeVar

from jitney.work import Work

T = TypeVar("T")
GRACE = 0.5  # the share of its budget that a hurried job may take on top


class Job(Generic[T]):
    """The task that started a job looks at `done` and `result`. The clock does its slices."""

    def __init__(self, work: Work[T], now: float, budget_s: float) -> None:
        self.done = False
        self.result: T | None = None  # stays None if it came late
        self.deadline = now + budget_s
        self.calm_slices = 0  # those done before it was hurried: all that a replay needs to know
        self._too_late = self.deadline + GRACE * budget_s
        self._work = work
        self._started = self._cancelled = False
        self._answer: T | None = None
        self._error: Exception | None = None

    def cancel(self) -> None:
        self._cancelled = True

    def do_slice(self, hurry: bool) -> float | None:
        """What the slice cost, or None if the work has ended. Safe on another thread."""
        if self._cancelled:
            return None
        self.calm_slices += not hurry
        try:
            cost = self._work.send(hurry) if self._started else next(self._work)
        except StopIteration as end:
            self._answer = end.value
            return None
        except Exception as error:
            self._error = error
            return None
        self._started = True
        return cost

    def close(self, now: float) -> Exception | None:
        """Show the result to the car. Gives the error that the work ended with, if any."""
        self.done = True
        self.result = self._answer if now <= self._too_late and not self._cancelled else None
        return self._error
