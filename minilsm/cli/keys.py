"""put, get, delete and scan."""

from __future__ import annotations

import itertools
import sys
from typing import Any

import click

import minilsm
from minilsm.cli.common import (
    MISSING_KEY,
    database,
    given,
    hex_option,
    refreshing,
    to_bound,
    to_bytes,
    write_options,
)
from minilsm.cli.text import show, tell
from minilsm.formats.escapes import escape


def _standard_input(in_hex: bool) -> bytes:
    limit = minilsm.MAX_VALUE_SIZE * (2 if in_hex else 1)
    data = bytearray()
    while chunk := sys.stdin.buffer.read(1 << 20):
        data += chunk
        if len(data) > limit:
            raise ValueError(f"the value is over the limit of {minilsm.MAX_VALUE_SIZE} bytes")
    return to_bytes(data.decode("latin-1"), True) if in_hex else bytes(data)


@click.command()
@database
@click.argument("key")
@click.argument("value")
@hex_option
@write_options
def put(path: str, key: str, value: str, in_hex: bool, **options: Any) -> None:
    """Set KEY to VALUE, creating the database if need be.

    A VALUE of - is read from standard input. The write is synced.

    \b
    Example:
      minilsm put demo photo - < photo.jpg
    """
    key_bytes = to_bytes(key, in_hex)
    value_bytes = _standard_input(in_hex) if value == "-" else to_bytes(value, in_hex)
    with minilsm.DB.open(path, **given(options)) as db:
        db.put(key_bytes, value_bytes, sync=True)


@click.command()
@database
@click.argument("key")
@hex_option
@click.option("--raw", is_flag=True, help="Write the value's exact bytes and no newline.")
def get(path: str, key: str, in_hex: bool, raw: bool) -> None:
    """Print the value of KEY and a newline.

    On a terminal, control characters are escaped.

    \b
    Example:
      minilsm get demo photo --raw > photo.jpg
    """
    key_bytes = to_bytes(key, in_hex)
    with minilsm.DB.open(path, read_only=True) as db:
        value = refreshing(db, lambda: db.get(key_bytes))
    if value is None:
        tell(f"minilsm: no such key: {escape(key_bytes, in_hex)}")
        sys.exit(MISSING_KEY)
    if raw:
        sys.stdout.buffer.write(value)
    elif in_hex or sys.stdout.isatty():
        show(escape(value, in_hex, keep="\n\t\\"))
    else:
        sys.stdout.buffer.write(value + b"\n")


@click.command()
@database
@click.argument("key")
@hex_option
@write_options
def delete(path: str, key: str, in_hex: bool, **options: Any) -> None:
    """Remove KEY, if it is there. The write is synced.

    \b
    Example:
      minilsm delete demo photo
    """
    key_bytes = to_bytes(key, in_hex)
    with minilsm.DB.open(path, create_if_missing=False, **given(options)) as db:
        db.delete(key_bytes, sync=True)


@click.command()
@database
@click.option("--prefix", metavar="KEY", help="Only keys that begin with this.")
@click.option("--start", metavar="KEY", help="Only keys from this one on.")
@click.option("--stop", metavar="KEY", help="Only keys before this one.")
@click.option("--reverse", is_flag=True, help="Last key first.")
@click.option("--limit", type=click.IntRange(0, sys.maxsize), metavar="N", help="At most N keys.")
@hex_option
def scan(
    path: str,
    prefix: str | None,
    start: str | None,
    stop: str | None,
    reverse: bool,
    limit: int | None,
    in_hex: bool,
) -> None:
    """Print keys and values in order, with a tab between.

    What is not printable is escaped with backslashes.

    \b
    Example:
      minilsm scan demo --prefix user: --limit 10
    """
    low, high, stem = (to_bound(it, in_hex) for it in (start, stop, prefix))
    with minilsm.DB.open(path, read_only=True) as db, refreshing(db, db.snapshot) as snapshot:
        items = snapshot.items(low, high, stem, reverse, fill_cache=False)
        for key, value in itertools.islice(items, limit):
            show(f"{escape(key, in_hex)}\t{escape(value, in_hex)}")


COMMANDS = (put, get, delete, scan)
