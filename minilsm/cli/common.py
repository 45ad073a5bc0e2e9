"""What the commands share: arguments, options, opening, and progress bars."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import click

import minilsm
from minilsm.formats.escapes import unescape

MISSING_KEY = 1
BAD_USAGE = 2
STORE_ERROR = 3

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., Any])
_MAX_REFRESHES = 50
_BAR_STEPS = 1000
_LOCK_TIMEOUT = 10.0

database = click.argument("path", metavar="DB", type=click.Path(readable=False))
hex_option = click.option("--hex", "in_hex", is_flag=True, help="Keys and values are in hex.")
escaped_option = click.option(
    "--escaped", is_flag=True, help="Read backslash escapes, as scan prints them."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def format_option(*forms: str) -> Callable[[_F], _F]:
    text = "[default: by the file's ending]"
    return click.option("--format", "form", type=click.Choice(forms), help=text)


def range_options(command: _F) -> _F:
    for option in (
        click.option("--stop", metavar="KEY", help="Only keys before this one."),
        click.option("--start", metavar="KEY", help="Only keys from this one on."),
        click.option("--prefix", metavar="KEY", help="Only keys that begin with this."),
    ):
        command = option(command)
    return command


def write_options(command: _F) -> _F:
    """Add DB.open's options for writers. The command gets each as a keyword, None if unset."""
    for option in (
        click.option(
            "--max-file-size",
            metavar="SIZE",
            help="Of new tables.  [default: grows with the database]",
        ),
        click.option("--block-size", metavar="SIZE", help="Of new tables.  [default: 4KiB]"),
        click.option("--write-buffer-size", metavar="SIZE", help="[default: 4MiB]"),
        click.option(
            "--compression",
            type=click.Choice(["snappy", "zstd", "zlib", "none"]),
            help="Of new tables.  [default: the database's own; snappy in a new one]",
        ),
        click.option(
            "--lock-timeout",
            type=float,
            metavar="SECONDS",
            help="How long to wait for another writer.  [default: 10; if shared, no limit]",
        ),
    ):
        command = option(command)
    return command


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Drop the options that the user left out, so that the library's defaults apply."""
    return {name: value for name, value in options.items() if value is not None}


def writer_settings(options: dict[str, Any]) -> dict[str, Any]:
    """Turn the values of write_options() into DB.open's. --lock-timeout also limits each write."""
    return {
        "lock_timeout": _LOCK_TIMEOUT,
        "write_timeout": options["lock_timeout"],
        **given(options),
    }


def open_for_writing(path: str, options: dict[str, Any], create: bool = True) -> minilsm.DB:
    """Open with shared=True if the database has ever been shared, so as not to lock others out."""
    settings = {**writer_settings(options), "create_if_missing": create}
    shared_lock = os.path.join(os.path.expanduser(path), "LOCK.shared")
    if os.path.exists(shared_lock):
        with suppress(minilsm.UnsupportedError):  # the database may now be on a network drive
            return minilsm.DB.open(path, shared=True, **settings)
    try:
        return minilsm.DB.open(path, **settings)
    except minilsm.LockedError:
        if not os.path.exists(shared_lock):
            raise
    # Another process began to share the database while this one waited for the lock.
    return minilsm.DB.open(path, shared=True, **settings)


def to_bytes(text: str, in_hex: bool, escaped: bool) -> bytes:
    """Convert an argument to bytes. os.fsencode() undoes Python's decoding by the locale."""
    if not in_hex:
        return unescape(os.fsencode(text)) if escaped else os.fsencode(text)
    if escaped:
        raise ValueError("give --hex or --escaped, not both")
    try:
        return bytes.fromhex(text)
    except ValueError:
        raise ValueError(f"{text[:40]!r} is not hex: expected pairs of the digits 0-9a-f") from None


def refreshing(db: minilsm.DB, read: Callable[[], _T]) -> _T:
    """Call `read`; if a live writer has compacted the needed files away, refresh and retry."""
    for _ in range(_MAX_REFRESHES):
        try:
            return read()
        except minilsm.StaleError:
            db.refresh()
    return read()


@contextmanager
def progress_bar(label: str, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Yield a progress(done, total) function, which draws only if standard error is a terminal."""
    hidden = not (shown and sys.stderr.isatty())
    with click.progressbar(length=_BAR_STEPS, label=label, file=sys.stderr, hidden=hidden) as bar:

        def progress(done: int, total: int) -> None:
            position = min(done, total) * _BAR_STEPS // total if total else 0
            bar.update(max(position - bar.pos, 0))

        yield progress
        progress(1, 1)
