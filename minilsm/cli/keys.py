"""put, get, delete, scan and count."""

from __future__ import annotations

import itertools
import math
import sys
from typing import Any

import click

import minilsm
from minilsm.base import expiry
from minilsm.cli.common import (
    MISSING_KEY,
    database,
    escaped_option,
    hex_option,
    open_for_writing,
    range_options,
    refreshing,
    to_bytes,
    write_options,
)
from minilsm.cli.key_space import KeySpace, key_options, ttl_option
from minilsm.cli.text import counted, show, tell
from minilsm.cli.wrong_flags import has_deadlines, hint_at_flags, refuse_wrong_flags
from minilsm.formats.escapes import escape, unescape

_RANGE = ("start", "stop", "prefix")


def _standard_input(in_hex: bool, escaped: bool) -> bytes:
    limit = minilsm.MAX_VALUE_SIZE * (2 if in_hex else 4 if escaped else 1)
    data = bytearray()
    stream: Any = sys.stdin.buffer
    while chunk := stream.read1(1 << 20):  # read() would swallow a terminal's Ctrl-D
        data += chunk
        if len(data) > limit:
            raise ValueError(f"the value is over the limit of {minilsm.MAX_VALUE_SIZE} bytes")
    if in_hex:
        return to_bytes(data.decode("latin-1"), True, escaped)
    return unescape(bytes(data)) if escaped else bytes(data)


def _hint_at_flags_of_range(db: minilsm.DB, keys: KeySpace, typed: dict[str, str | None]) -> None:
    if keys.is_namespace:
        bound = next(filter(None, typed.values()), None)
        stored = keys.prefix if bound is None else keys.from_argument(bound)
        refreshing(db, lambda: hint_at_flags(db, keys, stored))


def _hint_at_bounds(found: bool, keys: KeySpace, typed: dict[str, str | None]) -> None:
    """Suggest --escaped after a range read if a bound seems to be copied from scan's output."""
    if not found:
        keys.hint_at_escapes(*typed.values())
    elif keys.may_need_unescaping(typed["start"], typed["stop"]):
        tell("minilsm: notice: a bound was taken as typed; if scan printed it, pass --escaped")


@click.command()
@database
@click.argument("key")
@click.argument("value")
@key_options
@ttl_option
@hex_option
@escaped_option
@write_options
def put(
    path: str,
    key: str,
    value: str,
    keys: KeySpace,
    ttl: float | None,
    in_hex: bool,
    escaped: bool,
    **options: Any,
) -> None:
    """Set KEY to VALUE, creating the database if need be.

    A VALUE of - is read from standard input. The write is synced. With --namespace, an entry that
    is replaced passes its deadline on to the new one, unless you give --ttl.

    \b
    Example:
      minilsm put demo photo - < photo.jpg
    """
    stored = keys.from_argument(key)
    data = _standard_input(in_hex, escaped) if value == "-" else to_bytes(value, in_hex, escaped)
    lifetime = keys.lifetime(ttl)
    with open_for_writing(path, options) as db:
        refuse_wrong_flags(db, keys, stored)
        deadline = None if lifetime is None else expiry.now() + lifetime
        if deadline is None and not expiry.has_header(data):
            deadline = _inherited_deadline(db, keys, stored)
        if deadline is not None:
            keys.namespace(db, math.inf)  # so that compactions drop what has expired
            data = expiry.with_deadline(expiry.without_header(data), deadline)
        db.put(stored, data, sync=True)


def _inherited_deadline(db: minilsm.DB, keys: KeySpace, stored: bytes) -> int | None:
    """Correcting a login must not silently make it valid for ever."""
    old = _value_if_readable(db, stored)
    if old is None or keys.hides(old):
        if old is not None:
            raise ValueError("the entry has expired, so it needs a new --ttl; inf is never")
        if has_deadlines(db, keys):
            raise ValueError(
                "entries of this namespace expire, so a new one needs --ttl; inf is never"
            )
    elif expiry.has_header(old):
        if keys.is_namespace:
            return expiry.deadline_of(old)
        tell("minilsm: notice: the entry no longer expires; --namespace would keep its deadline")
    return None


def _value_if_readable(db: minilsm.DB, stored: bytes) -> bytes | None:
    """This serves only hints and guards, so a key in a damaged block can still be written."""
    try:
        return db.get(stored)
    except (minilsm.Error, MemoryError):
        return b""


@click.command()
@database
@click.argument("key")
@key_options
@hex_option
@escaped_option
@click.option("--raw", is_flag=True, help="Write the value's exact bytes and no newline.")
def get(path: str, key: str, keys: KeySpace, in_hex: bool, escaped: bool, raw: bool) -> None:
    """Print the value of KEY and a newline.

    On a terminal, control characters are escaped.

    \b
    Example:
      minilsm get demo photo --raw > photo.jpg
      minilsm get demo 5 --namespace jobs/ --key-type int
    """
    stored = keys.from_argument(key)
    with minilsm.DB.open(path, read_only=True) as db:
        value = refreshing(db, lambda: db.get(stored))
        if value is None or keys.hides(value):
            reason = "no such key" if value is None else "the entry has expired"
            tell(f"minilsm: {reason}: {keys.text(keys.decode(stored))}")
            refreshing(db, lambda: hint_at_flags(db, keys, stored))
            keys.hint_at_escapes(key)
            sys.exit(MISSING_KEY)
    if keys.is_namespace:
        value = expiry.without_header(value)
    if raw:
        sys.stdout.buffer.write(value)
    elif in_hex or sys.stdout.isatty():
        show(escape(value, in_hex, keep="\n\t\\"))
    else:
        sys.stdout.buffer.write(value + b"\n")


@click.command()
@database
@click.argument("key", required=False)
@range_options
@key_options
@hex_option
@escaped_option
@write_options
def delete(
    path: str, key: str | None, keys: KeySpace, in_hex: bool, escaped: bool, **options: Any
) -> None:
    """Remove KEY if it is there, or a range of keys.

    The write is synced. A range is deleted atomically, and the number of its keys is printed.

    \b
    Example:
      minilsm delete demo --prefix session:
    """
    typed = {name: options.pop(name) for name in _RANGE}
    if (key is None) == all(it is None for it in typed.values()):
        raise click.UsageError("give KEY, or else --prefix, --start or --stop")
    # An unset shell variable gives an empty --prefix or --start, which with no --stop is every key.
    if key is None and not any(typed.values()) and typed["stop"] is None:
        advice = "give the namespace as --prefix" if keys.prefix else "run `minilsm destroy`"
        raise ValueError(f"an empty bound would delete every key; for that, {advice}")
    if keys.may_need_unescaping(typed["start"], typed["stop"]):
        raise ValueError(
            "a bound has what look like escapes, and as typed would delete other keys; "
            "pass --escaped, with which a backslash itself is written twice"
        )
    stored, bounds = None if key is None else keys.from_argument(key), keys.bounds(typed)
    with open_for_writing(path, options, create=False) as db:
        if stored is None:
            for bound in filter(None, (typed["start"], typed["stop"])):
                refuse_wrong_flags(db, keys, keys.from_argument(bound))
            # With a wrong --namespace, other keys lie in the range. Decoding one of them raises.
            for _ in keys.namespace(db).keys(*bounds) if keys.is_packed else ():
                pass
            found = keys.without_expired(db).delete_range(*bounds)
        else:
            found = _value_if_readable(db, stored) is not None
            db.delete(stored, sync=True)
            if not found:
                hint_at_flags(db, keys, stored)
    if stored is None:
        show(f"deleted {counted(found, 'key')}")
    if not found:
        keys.hint_at_escapes(key, *typed.values())


@click.command()
@database
@range_options
@click.option("--reverse", is_flag=True, help="Last key first.")
@click.option("--limit", type=click.IntRange(0), metavar="N", help="At most N keys.")
@click.option("--keys-only", is_flag=True, help="Leave out the values.")
@key_options
@hex_option
@escaped_option
def scan(
    path: str,
    reverse: bool,
    limit: int | None,
    keys_only: bool,
    keys: KeySpace,
    in_hex: bool,
    escaped: bool,
    **typed: str | None,
) -> None:
    """Print keys and values in order, with a tab between.

    What is not printable is escaped with backslashes. A value that expires begins with its
    deadline, so that `import --escaped` can restore it.

    \b
    Example:
      minilsm scan demo --prefix user: --limit 10
    """
    start, stop, prefix = keys.bounds(typed)
    found = limit == 0
    with minilsm.DB.open(path, read_only=True) as db, refreshing(db, db.snapshot) as snapshot:
        _hint_at_flags_of_range(db, keys, typed)
        items = keys.namespace(db).within(snapshot).items(start, stop, prefix, reverse)
        live = (item for item in items if not keys.hides(item[1]))
        for key, value in itertools.islice(live, limit and min(limit, sys.maxsize)):
            found = True
            show(keys.text(key) if keys_only else f"{keys.text(key)}\t{escape(value, in_hex)}")
    _hint_at_bounds(found, keys, typed)


@click.command()
@database
@range_options
@key_options
@hex_option
@escaped_option
def count(path: str, keys: KeySpace, in_hex: bool, escaped: bool, **typed: str | None) -> None:
    """Print exactly how many keys there are.

    It may have to read them all. For a quick estimate, run `minilsm ls`.

    \b
    Example:
      minilsm count demo --prefix user:
    """
    start, stop, prefix = keys.bounds(typed)
    with minilsm.DB.open(path, read_only=True) as db, refreshing(db, db.snapshot) as snapshot:
        _hint_at_flags_of_range(db, keys, typed)
        if keys.is_packed:  # text sorts last, and raises here if a wrong --namespace lets it in
            next(keys.namespace(db).within(snapshot).keys(start, stop, prefix, reverse=True), None)
        found = keys.without_expired(db).within(snapshot).count(start, stop, prefix)
    show(str(found))
    _hint_at_bounds(bool(found), keys, typed)


COMMANDS = (put, get, delete, scan, count)
