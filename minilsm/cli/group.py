"""The command group, and the turning of exceptions into exit codes."""

from __future__ import annotations

import os
import sys
from typing import Any, NoReturn

import click

import minilsm
from minilsm.cli import inspection, keys, maintenance, transfer
from minilsm.cli.common import BAD_USAGE, STORE_ERROR
from minilsm.cli.text import tell

_INTERRUPTED = 130


def _fail(message: object, code: int) -> NoReturn:
    tell(f"minilsm: {message}")
    try:
        sys.stdout.flush()
    except OSError:
        _drop_output()
    sys.exit(code)


def _drop_output() -> None:
    """Keep the interpreter's last flush from failing too."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            try:
                return super().invoke(ctx)
            finally:
                sys.stdout.flush()
        except BrokenPipeError:  # the reader has seen enough
            _drop_output()
        except (minilsm.Error, OSError) as error:
            _fail(error, STORE_ERROR)
        except ValueError as error:
            _fail(error, BAD_USAGE)
        except KeyboardInterrupt:
            _fail("interrupted", _INTERRUPTED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(
    minilsm.__version__,
    message=f"minilsm %(version)s ({'compiled' if minilsm.COMPILED else 'interpreted'})",
)
def commands() -> None:
    """Read, write and look into LevelDB-format databases.

    \b
    Example:
      minilsm put demo greeting hello && minilsm get demo greeting

    Exit status: 0 success, 1 no such key, 2 bad usage or input, 3 store error.
    """


for _module in (keys, inspection, maintenance, transfer):
    for _command in _module.COMMANDS:
        commands.add_command(_command)


def main() -> None:
    commands(prog_name="minilsm")
