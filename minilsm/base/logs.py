"""Warnings, and logging to the logger "minilsm" without the time that importing `logging` takes."""

from __future__ import annotations

import sys
import warnings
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


def warn_user(message: str) -> None:
    """Give a UserWarning that points at the user's line.

    That line's depth in the stack depends on the build, as compiled code has no frames.
    """
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("minilsm."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
