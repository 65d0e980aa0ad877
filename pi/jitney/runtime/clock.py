"""The port for time and for computing: the real one, and a virtual one that never waits."""

import asyncio
import selectors
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

from jitney.runtime.jobs import Job


class Timer(Protocol):
    def cancel(self) -> None: ...


class Clock(Protocol):
    def time(self) -> float: ...

    def call_at(self, when: float, callback: Callable[[], None]) -> Timer: ...

    def work_on(self, job: Job[Any], when_done: Callable[[], None]) -> None: ...

    def took(self, measured_s: float, cost_s: float) -> float: ...


class RealClock:
    """An asyncio loop's monotonic time, with a worker thread for each job."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop

    def time(self) -> float:
        return self._loop.time()

    def call_at(self, when: float, callback: Callable[[], None]) -> Timer:
        return self._loop.call_at(when, callback)

    def work_on(self, job: Job[Any], when_done: Callable[[], None]) -> None:
        def work() -> None:
            while job.do_slice(hurry=self.time() >= job.deadline) is not None:
                pass
            with suppress(RuntimeError):  # the loop has closed: nobody waits any more
                self._loop.call_soon_threadsafe(when_done)

        threading.Thread(target=work, name="job", daemon=True).start()

    def took(self, measured_s: float, cost_s: float) -> float:
        return measured_s


class VirtualClock(RealClock):
    """On a `VirtualLoop`. A slice takes its estimated cost, on a computer `slowdown` times slower
    than a server."""

    def __init__(self, loop: "VirtualLoop", slowdown: float = 1.0) -> None:
        super().__init__(loop)
        self._slowdown = slowdown

    def work_on(self, job: Job[Any], when_done: Callable[[], None]) -> None:
        cost = job.do_slice(hurry=self.time() >= job.deadline)
        if cost is None:
            self._loop.call_soon(when_done)
        else:
            self._loop.call_later(cost * self._slowdown, self.work_on, job, when_done)

    def took(self, measured_s: float, cost_s: float) -> float:
        return cost_s * self._slowdown


class VirtualLoop(asyncio.SelectorEventLoop):
    """Skips to its next timer. If `paced`, it waits for the real clock to get there too, and
    heeds real sockets meanwhile."""

    def __init__(self, paced: bool = False) -> None:
        self._skipper = _Skipper(paced)
        super().__init__(self._skipper)

    def time(self) -> float:
        return self._skipper.now


class _Skipper(selectors.SelectSelector):
    def __init__(self, paced: bool) -> None:
        super().__init__()
        self.now = 0.0
        self._began = time.monotonic() if paced else None

    def select(self, timeout: float | None = None) -> list[Any]:
        if timeout is None:
            raise RuntimeError("nothing is left to happen in virtual time")
        if self._began is None:
            self.now += timeout
            return []
        due = self.now + timeout
        ready = super().select(max(self._began + due - time.monotonic(), 0.0))
        self.now = min(max(time.monotonic() - self._began, self.now), due) if ready else due
        return ready
