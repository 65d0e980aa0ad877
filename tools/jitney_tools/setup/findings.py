"""What `jitney doctor` says of one part."""

from typing import Literal, NamedTuple

Level = Literal["ok", "warning", "failed"]


class Finding(NamedTuple):
    name: str
    level: Level
    found: str
    remedy: str = ""


def explained(name: str, level: Level, text: str) -> Finding:
    """The drivers end what they say with the remedy, after a colon."""
    found, _, remedy = text.rpartition(": ")
    return Finding(name, level, found, f"{remedy[:1].upper()}{remedy[1:]}.")
