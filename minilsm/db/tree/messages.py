"""Messages that arise under the writer's mutex, and are logged after its release.

A logging handler has a lock of its own and may write to the database, so calling the handler any
earlier could deadlock.
"""

from minilsm.base.logs import ERROR, INFO, WARNING, log_message


class Messages:
    def __init__(self, path: str) -> None:
        self._path = path
        self._messages: list[tuple[int, str]] = []

    def info(self, message: str) -> None:
        self._messages.append((INFO, message))

    def warning(self, message: str) -> None:
        self._messages.append((WARNING, message))

    def error(self, message: str) -> None:
        self._messages.append((ERROR, message))

    def emit(self) -> None:
        while self._messages:
            try:
                level, message = self._messages.pop(0)
            except IndexError:  # another thread was quicker
                return
            log_message(level, f"{self._path}: {message}")
