"""Messages that arise under the writer's mutex, and are logged after its release.

A logging handler has a lock of its own and may write to the database, so calling the handler any
earlier could deadlock.
"""

import time
from functools import partial

from minilsm.base.logs import ERROR, INFO, WARNING, log_message
from minilsm.base.waiting import is_outside_host, start_in_host

_QUIET_SECONDS = 10.0  # after a warning by warn_at_once(), so that many waiters do not repeat it


class Messages:
    def __init__(self, path: str) -> None:
        self._path = path
        self._messages: list[tuple[int, str]] = []
        self._quiet_until = 0.0

    def info(self, message: str) -> None:
        self._messages.append((INFO, message))

    def warning(self, message: str) -> None:
        self._messages.append((WARNING, message))

    def error(self, message: str) -> None:
        self._messages.append((ERROR, message))

    def warn_at_once(self, message: str) -> None:
        """Log from another thread, since a handler that writes would wait for the caller's turn."""
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _QUIET_SECONDS
            start_in_host(partial(log_message, WARNING, f"{self._path}: {message}"))

    def emit(self) -> None:
        while self._messages and not is_outside_host():  # otherwise the next caller logs them
            try:
                level, message = self._messages.pop(0)
            except IndexError:  # another thread was quicker
                return
            log_message(level, f"{self._path}: {message}")
