"""Starting the dashboard, and telling people where it is."""

import os
import sys
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec
import segno

from jitney.config import DashboardConfig
from jitney.dashboard.server import Source, serving
from jitney_tools.cli.console import say


@contextmanager
def dashboard(
    source: Source, config: DashboardConfig, port: int | None, open_browser: bool = False
) -> Iterator[str]:
    config = config if port is None else msgspec.structs.replace(config, port=port)
    # The other threads then keep the car's waiting for half a millisecond at most, not five.
    sys.setswitchinterval(0.0005)
    with serving(source, config) as url:
        if sys.stderr.isatty() and not open_browser:
            segno.make(url).terminal(sys.stderr, compact=True)
        say(f"Dashboard: {url}")
        if open_browser and _has_a_screen():
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        yield url


def _has_a_screen() -> bool:
    """Or a text browser would take over the terminal."""
    return sys.platform == "darwin" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys())
