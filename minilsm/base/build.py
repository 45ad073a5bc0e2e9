"""Whether this copy of minilsm was compiled by mypyc or is interpreted."""

import os
import sys
from typing import Final


def _probe() -> None:
    """Has a code object only when interpreted."""


COMPILED: Final = not hasattr(_probe, "__code__")
# A free-threaded Python has no GIL, on which compiled code relies. So it runs minilsm interpreted.
FREE_THREADED: Final = "free-threading" in sys.version

SLOWDOWN: Final = "7 to 34 times slower than compiled"
_announced: Final[list[bool]] = []


def announce_if_interpreted() -> None:
    """Log a warning, once, that this build is slow, unless the user chose it with MINILSM_PURE.

    If that variable was set during the installation, setup.py has left a marker file.
    """
    if COMPILED or _announced:
        return
    _announced.append(True)
    package = os.path.dirname(os.path.dirname(__file__))
    marker = os.path.join(package, "pure")
    if os.environ.get("MINILSM_PURE", "0") in ("", "0") and not os.path.exists(marker):
        import logging

        advice = "reinstall it with a C compiler and Python's headers at hand"
        if FREE_THREADED:
            advice = "it cannot be compiled for a free-threaded Python; use one that has the GIL"
        elif os.path.exists(os.path.join(os.path.dirname(package), "setup.py")):
            advice = f"it is the source in {package}; install it and run from another directory"
        logging.getLogger("minilsm.build").warning(
            f"this build of minilsm is interpreted, so {SLOWDOWN}: {advice}, "
            "or set MINILSM_PURE=1 to accept that"
        )
