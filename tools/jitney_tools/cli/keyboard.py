"""The person at the terminal, while their car is calibrated."""

import math
import time

from jitney_calibration.person import Chore, Question
from jitney_tools.cli.console import say

HABIT_S = 1.0  # for the rest of an answer, and its Enter; the car waits that long


class Keyboard:
    """y or n answers a question. At any other time, any key stops the car."""

    def __init__(self, yes: bool) -> None:
        self.has_gone = False
        self._yes = yes
        self._asked: Question | None = None
        self._has_objected = False
        self._answered_at = -math.inf
        self._answer: bool | None = None

    def press(self, typed: str) -> None:
        word = typed.strip("\r\n").lower()
        self.has_gone |= not typed
        is_habit = word in ("", "e", "s", "es", "o") and self._is_answering()
        if self._asked and word in ("y", "n", "yes", "no"):
            self._has_objected &= self._asked is not Question.MAY_MOVE
            self._asked, self._answer, self._answered_at = None, "y" in word, time.monotonic()
            say("Yes." if self._answer else "No.")
        elif not self._asked and not is_habit:
            self._has_objected = True

    def _is_answering(self) -> bool:
        return time.monotonic() < self._answered_at + HABIT_S

    def tell(self, words: str) -> None:
        say(words)

    def request(self, chore: Chore) -> None:
        say(chore.value)

    def ask(self, question: Question) -> None:
        is_given = self._yes and question.is_an_offer
        self._asked, self._answer = None if is_given else question, is_given or None
        say(f"{question.value} {'Yes.' if is_given else '[y/n]'}")

    def answer(self) -> bool | None:
        return None if self._is_answering() else self._answer

    def wants_to_stop(self) -> bool:
        return self._has_objected
