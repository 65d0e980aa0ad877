"""An emulated board behind a pseudo-terminal, in real time, for programs that want a port."""

import os
import select
import threading
import time
import tty
from contextlib import suppress
from types import TracebackType

from jitney_tools.emulation.board import EmulatedBoard

STEP_S = 0.002


class ServedBoard:
    """A pty has no DTR, so the board is told of an opening by the pty's ceasing to be hung up."""

    def __init__(self, board: EmulatedBoard) -> None:
        self._board = board
        self._end, theirs = os.openpty()
        tty.setraw(theirs)
        self.port = os.ttyname(theirs)
        os.close(theirs)
        os.set_blocking(self._end, False)
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="board")

    def __enter__(self) -> "ServedBoard":
        self._thread.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._ending.set()
        self._thread.join()
        os.close(self._end)

    def _serve(self) -> None:
        board, watch, was_open = self._board, select.poll(), False
        watch.register(self._end, select.POLLHUP)
        last = time.monotonic()
        while not self._ending.wait(STEP_S):
            is_open = not watch.poll(0)
            if is_open and not was_open:
                board.open_port()
            was_open = is_open
            with suppress(OSError):
                board.write(os.read(self._end, 4096))
            now = time.monotonic()
            board.advance(min(now - last, 0.05))  # on a busy computer it falls behind instead
            last, said = now, board.read()
            with suppress(OSError):
                os.write(self._end, said * is_open)
