"""Logging to the logger "minilsm", without the time that importing `logging` takes."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Final

from minilsm.base.waiting import is_outside_host

# The levels of `logging`.
INFO: Final = 20
WARNING: Final = 30
ERROR: Final = 40


def log_message(level: int, message: str) -> None:
    """Until a program imports `logging` it has no handlers, so this does as `logging` would.

    It also does so in a thread that may not take the locks of `logging`.
    """
    if "logging" in sys.modules and not is_outside_host():
        import logging

        logging.getLogger("minilsm").log(level, "%s", message)
    elif level >= WARNING and sys.stderr is not None:
        with suppress(OSError, ValueError):  # the latter if stderr is closed
            print(message, file=sys.stderr, flush=True)
