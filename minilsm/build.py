"""Which build is loaded."""

from typing import Final


def _probe() -> None:
    """Has a code object only when interpreted."""


COMPILED: Final = not hasattr(_probe, "__code__")
