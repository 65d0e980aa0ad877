"""Typed topics. A topic holds only its newest message, so a slow reader never has a backlog."""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Topic(Generic[T]):
    def __init__(self, first: T) -> None:
        self.latest = first
        self._listeners: list[Callable[[T], None]] = []

    def publish(self, message: T) -> None:
        self.latest = message
        for listener in self._listeners:
            listener(message)

    def update(self, message: T) -> None:
        """Publish it only if it is news."""
        if message != self.latest:
            self.publish(message)

    def listen(self, listener: Callable[[T], None]) -> None:
        """For those who watch from the side: `listener` sees every message, and must be quick."""
        self._listeners.append(listener)
