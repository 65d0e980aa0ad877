"""One drive of a real car, with a terminal and signals as its controls."""

import asyncio
import os
import signal
import sys
import termios
import tty
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from jitney.car import Car
from jitney.messages import Arm, Go, Goal, Outcome, Stop
from jitney_tools.cli.console import say

LOOK_S = 0.05
LONGEST_START_S = 40.0
LAST_WORDS_S = 0.3  # for the stop to reach the board


class Drive:
    """With goals it arms the car once, and ends on arriving. Without, it maps until it is ended."""

    def __init__(self, car: Car, goals: tuple[Goal, ...]) -> None:
        self.has_arrived = False
        self.ending = ""
        self.track: list[tuple[float, float]] = []
        self._car, self._goals = car, goals
        self._said: dict[str, str] = {}
        self._arm_when_ready = bool(goals)

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            loop.add_signal_handler(number, self._end, f"ended by {number.name}")
        self._car.start()
        try:
            with _keys(loop, self._press) as attended:
                self._car.order(Go(self._goals))
                patience_ends = loop.time() + LONGEST_START_S
                while not self.ending:
                    await asyncio.sleep(LOOK_S)
                    self._look(attended, loop.time() > patience_ends)
            await asyncio.sleep(LAST_WORDS_S)
        finally:
            self._car.stop()

    def _look(self, attended: bool, out_of_patience: bool) -> None:
        car = self._car
        status, progress, waiting = (
            car.topics.status.latest,
            car.topics.progress.latest,
            car.waiting_for(),
        )
        self._narrate(waiting)
        if cloud := car.topics.cloud.latest:
            self.track += [cloud.pose[:2]] * (self.track[-1:] != [cloud.pose[:2]])
        if self.ending or not self._goals:
            return
        if self._arm_when_ready:
            if not waiting:
                self._arm_when_ready = False
                car.order(Arm())
            elif out_of_patience:
                self._end(f"not ready: {waiting}")
        elif progress.outcome is not Outcome.UNDER_WAY:
            self.has_arrived = progress.outcome is Outcome.ARRIVED
            self._end(progress.reason or str(progress.outcome))
        elif not status.armed and not attended:  # nobody is there to arm it again
            self._end(str(status))

    def _narrate(self, waiting: str) -> None:
        status = self._car.topics.status.latest
        news = {name: health.text for name, health in self._car.health().items()}
        held_up = waiting and not status.armed and waiting not in news.values()
        news["car"] = f"{status}; not ready: {waiting}" if held_up else str(status)
        for name, text in news.items():
            if self._said.get(name) != text:
                self._said[name] = text
                with suppress(OSError):  # the terminal has gone
                    say(f"{name}: {text}")

    def _press(self, key: str) -> None:
        """Any key but A stops the car, as someone in a hurry hits any key."""
        self._arm_when_ready = False
        if key in ("q", ""):
            self._end("ended from the keyboard")
        else:
            self._car.order(Arm() if key == "a" else Stop())

    def _end(self, why: str) -> None:
        self.ending = self.ending or why
        self._car.order(Stop())


@contextmanager
def _keys(loop: asyncio.AbstractEventLoop, press: Callable[[str], None]) -> Iterator[bool]:
    """Gives whether there is a keyboard."""
    try:
        terminal = sys.stdin.fileno()
        settings = termios.tcgetattr(terminal)
        in_foreground = os.tcgetpgrp(terminal) == os.getpgrp()
    except (termios.error, OSError, AttributeError):
        in_foreground = False
    if not in_foreground:
        yield False
        return
    tty.setcbreak(terminal)
    # Whole reads, so that the A of an arrow key's code is not taken for the letter.
    loop.add_reader(terminal, lambda: press(os.read(terminal, 32).decode("latin-1").lower()))
    say("Space stops the car, A arms it, Q ends.")
    try:
        yield True
    finally:
        loop.remove_reader(terminal)
        with suppress(termios.error):
            termios.tcsetattr(terminal, termios.TCSANOW, settings)
