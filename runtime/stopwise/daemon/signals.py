"""Signals only set flags and wake the loop, so that none arrives in the middle of a commit.

This imports nothing heavy, so that they are caught from the very start.
"""

import signal
import socket
from contextlib import suppress


class Signals:
    def __init__(self) -> None:
        self.stop = self.reload = False
        self.woken, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        signal.set_wakeup_fd(self._writer.fileno(), warn_on_full_buffer=False)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._note)

    def _note(self, number: int, frame: object) -> None:
        if number == signal.SIGHUP:
            self.reload = True
        else:
            self.stop = True

    def wake(self) -> None:
        """From any thread."""
        with suppress(BlockingIOError):
            self._writer.send(b"\0")
