"""One drive of a real car, with a terminal and signals as its controls."""

import asyncio
import signal

from jitney.car import Car
from jitney.messages import Arm, Go, Goal, Outcome, Stop
from jitney_tools.cli.console import say
from jitney_tools.cli.terminal import keys, stderr_on_a_thread

LOOK_S = 0.05
LONGEST_START_S = 40.0
ENDING_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP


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
        for number in ENDING_SIGNALS:
            loop.add_signal_handler(number, self._end, f"ended by {number.name}")
        with stderr_on_a_thread(), keys(loop, self._press) as attended:
            if attended:
                say("Space stops the car, a arms it, q ends.")
            self._car.start()
            try:
                self._car.order(Go(self._goals))
                patience_ends = loop.time() + LONGEST_START_S
                while not self.ending or self._is_braking(loop.time()):
                    await asyncio.sleep(LOOK_S)
                    self._look(attended, loop.time() > patience_ends)
            finally:
                self._car.stop()

    def _is_braking(self, now: float) -> bool:
        pulses = self._car.topics.pulses.latest
        return pulses is not None and now - pulses.time < 0.2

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
                say(f"{name}: {text}")

    def _press(self, key: str) -> None:
        """Any key but a stops the car, as someone in a hurry hits any key."""
        self._arm_when_ready = False
        if key.lower() in ("q", ""):
            self._end("ended from the keyboard")
        elif not self.ending:  # never a capital A, in which an arrow key's code ends
            self._car.order(Arm() if key == "a" else Stop())

    def _end(self, why: str) -> None:
        self.ending = self.ending or why
        self._car.order(Stop())
