"""Driving a running car from Python. docs/scripting.md has an example."""

import json
import time
import urllib.error
import urllib.request
from collections.abc import Sequence
from typing import Any

from jitney.dashboard.address import last_address
from jitney.errors import InputError


class Client:
    """`url` is the dashboard's address. By default, that of the car last started by this user."""

    def __init__(self, url: str | None = None) -> None:
        self._url = (url or last_address()).rstrip("/")
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def state(self) -> dict[str, Any]:
        return self._ask("state", None)

    def do(self, action: str, **fields: object) -> None:
        """Any action of the HTTP API. Raises InputError, with the reason, if it is refused."""
        self._ask("do", json.dumps({"action": action, **fields}).encode())

    def stop(self) -> None:
        self.do("stop")

    def go(self, *goals: Sequence[float] | str) -> None:
        """Arm the car and set off. A goal is a place's name, or x, y and perhaps a yaw."""
        self.do("go", goals=goals)

    def wait(self) -> bool:
        """Until it arrives (True), or gives up or is stopped (False)."""
        while (state := self.state())["outcome"] == "under way" and state["armed"]:
            time.sleep(0.2)
        return bool(state["outcome"] == "arrived" and state["armed"])

    def _ask(self, route: str, body: bytes | None) -> dict[str, Any]:
        try:
            with self._opener.open(f"{self._url}/api/{route}", body, timeout=15) as answer:
                return dict(json.load(answer))
        except urllib.error.HTTPError as error:
            raise InputError(error.read().decode(errors="replace")[:300]) from None
        except (OSError, ValueError) as error:
            raise InputError(
                f"No car answers ({error}). Start `jitney run`, and give its address with --url."
            ) from None
