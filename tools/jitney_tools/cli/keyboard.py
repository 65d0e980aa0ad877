"""The person at the terminal, while their car is calibrated."""

import math
import time

from jitney_calibration.person import Chore, Question
from jitney_tools.cli.console import say

HABIT_S = 1.0  # an Enter so soon after an answer is a part of it


class Keyboard:
    """y or n answers a question. At any other time, any key stops the car."""

    def __init__(self, yes: bool) -> None:
        self.has_gone = False
        self._yes = yes
        self._is_asked = self._has_objected = False
        self._answered_at = -math.inf
        self._answer: bool | None = None

    def press(self, typed: str) -> None:
        word = typed.strip("\r\n").lower()
        self.has_gone |= not typed
        is_habit = not word and time.monotonic() < self._answered_at + HABIT_S
        if self._is_asked and word in ("y", "n"):
            self._is_asked, self._has_objected, self._answer = False, False, word == "y"
            self._answered_at = time.monotonic()
            say("Yes." if self._answer else "No.")
        elif not self._is_asked and not is_habit:
            self._has_objected = True

    def tell(self, words: str) -> None:
        say(words)

    def request(self, chore: Chore) -> None:
        say(chore.value)

    def ask(self, question: Question) -> None:
        is_given = self._yes and question.is_an_offer
        self._is_asked, self._answer = not is_given, is_given or None
        say(f"{question.value} {'Yes.' if is_given else '[y/n]'}")

    def answer(self) -> bool | None:
        return self._answer

    def wants_to_stop(self) -> bool:
        return self._has_objected
