"""The `minilsm` command, built on the public API."""

from minilsm.cli.group import main

__all__ = ["main"]
