"""Showing public objects under the names by which users import them."""

from typing import Any


def publish(*objects: Any, home: str = "minilsm") -> None:
    """For help(), tracebacks and pickles, which then do not depend on the layout."""
    for it in objects:
        it.__module__ = home
