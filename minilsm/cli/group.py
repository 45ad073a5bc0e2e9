"""The command group, and the turning of exceptions into exit codes."""

from __future__ import annotations

import errno
import io
import os
import stat
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn, TextIO

import click

import minilsm
from minilsm.base.build import SLOWDOWN
from minilsm.cli import advice, exporting, importing, inspection, keys, listing, maintenance
from minilsm.cli.common import BAD_USAGE, STORE_ERROR
from minilsm.cli.text import tell

_INTERRUPTED = 130
_BUILD = "compiled" if minilsm.COMPILED else f"interpreted, so {SLOWDOWN}"


def _fail(message: object, code: int) -> NoReturn:
    tell(f"minilsm: {message}")
    try:
        sys.stdout.flush()
    except OSError:
        _drop_output()
    sys.exit(code)


def _drop_output() -> None:
    """Send standard output to the null device, so that Python's flush at exit cannot fail."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _exit_codes() -> Iterator[None]:
    try:
        try:
            yield
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has closed the pipe
        _drop_output()
        sys.exit(0)
    except (minilsm.Error, OSError) as error:
        # The store wraps its own errors, so a PermissionError is about another file.
        if sys.platform == "win32" and isinstance(error, PermissionError):
            _fail(f"{error}; the file is protected, or another program has it open", STORE_ERROR)
        _fail(error, STORE_ERROR)
    except MemoryError:
        _fail("out of memory; a value needs about four times its size", STORE_ERROR)
    except ValueError as error:
        _fail(error, BAD_USAGE)
    except KeyboardInterrupt:
        _fail("interrupted", _INTERRUPTED)


@contextmanager
def _warnings_shown() -> Iterator[None]:
    import logging

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            # Warn of an interpreted build only on a terminal: a script would repeat the warning.
            if record.name != "minilsm.build" or sys.stderr.isatty():
                tell(f"minilsm: warning: {record.getMessage()}")

    logger, handler = logging.getLogger("minilsm"), Handler(logging.WARNING)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"minilsm: warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)


class _WindowsPipe(io.FileIO):
    """Windows reports a write to a pipe that nobody reads any more as an invalid argument."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno == errno.EINVAL:
                raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from None
            raise


def _wrap_windows_pipe(stream: TextIO) -> TextIO:
    """On Windows, wrap a pipe so that it raises BrokenPipeError once its reader has gone."""
    with suppress(OSError):  # the stream may have no file descriptor
        if sys.platform == "win32" and stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode):
            pipe = io.BufferedWriter(_WindowsPipe(stream.fileno(), "w", closefd=False))
            return io.TextIOWrapper(pipe, stream.encoding, stream.errors, line_buffering=True)
    return stream


class _Commands(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        """On Windows, click would expand ~, variables and wildcards, in keys and values too."""
        return super().main(*args, **options, windows_expand_args=False)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _exit_codes():  # --help and --version print from here
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _exit_codes(), _warnings_shown():
            try:
                return super().invoke(ctx)
            except click.NoSuchOption as error:
                parameters = error.ctx.command.params if error.ctx else []
                if error.possibilities or "key" not in [it.name for it in parameters]:
                    raise
                hint = "Put -- before a key or value that begins with a dash."
                raise click.UsageError(f"{error.format_message()}\n{hint}", error.ctx) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(
    minilsm.__version__,
    message=f"minilsm %(version)s ({_BUILD})",
)
def commands() -> None:
    """Read, write and look into LevelDB-format databases.

    \b
    Example:
      minilsm put demo greeting hello && minilsm get demo greeting

    Exit status: 0 success, 1 no such key, 2 bad usage or input, 3 store error.
    """


for _module in (keys, listing, inspection, advice, maintenance, importing, exporting):
    for _command in _module.COMMANDS:
        commands.add_command(_command)


def main() -> None:
    # A standard stream that the caller closed is None. The substitutes for stdin and stdout are
    # opened in the wrong direction, so that using them fails as on a closed descriptor.
    sys.stdin = sys.stdin or open(os.open(os.devnull, os.O_WRONLY))
    sys.stdout = sys.stdout or open(os.open(os.devnull, os.O_RDONLY), "w")
    sys.stderr = sys.stderr or open(os.devnull, "w")
    sys.stdout, sys.stderr = map(_wrap_windows_pipe, (sys.stdout, sys.stderr))
    commands(prog_name="minilsm")
