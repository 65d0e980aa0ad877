"""What `jitney doctor` says of one part."""

from typing import Literal, NamedTuple

Level = Literal["ok", "warning", "failed"]


class Finding(NamedTuple):
    name: str
    level: Level
    found: str
    remedy: str = ""
