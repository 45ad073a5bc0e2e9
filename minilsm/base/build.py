"""Whether this copy of minilsm is compiled or interpreted, and on what kind of Python it runs."""

import os
import sys
from typing import Final


def _probe() -> None:
    """Has a code object only when interpreted."""


COMPILED: Final = not hasattr(_probe, "__code__")
# A free-threaded Python has no GIL, on which compiled code relies. So it runs minilsm interpreted.
FREE_THREADED: Final = "free-threading" in sys.version

SLOWDOWN: Final = "about 10 to 50 times slower than compiled"
_announced: Final[list[bool]] = []
_resolved: Final[set[str]] = set()  # modules that have no lazy import left


def resolve_lazy_imports() -> None:
    """Undo `-X lazy_imports=all` for the modules of minilsm that are loaded, and what they import.

    Otherwise a put or a close could be the first to need a module. An import fails at exit, and
    when the process is out of descriptors.
    """
    get_mode = getattr(sys, "get_lazy_imports", None)  # which Python has from 3.15 on
    if get_mode is None or get_mode() != "all":
        return
    while names := {it for it in sys.modules.copy() if it.startswith("minilsm.")} - _resolved:
        for name in names:
            module = sys.modules[name]
            for attribute in list(vars(module)):
                getattr(module, attribute)
            _resolved.add(name)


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
