"""The `minilsm` command: the group, and a module for each family of subcommands.

It imports the public API, formats/ and the leaves.
"""

from minilsm.cli.group import main

__all__ = ["main"]
