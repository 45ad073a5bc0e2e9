"""The import command.

The rows are loaded into a scratch database, and from there into the real one. So a bad file never
touches the real database. The scratch database also merges repeated keys, so the count that the
second load returns is the number of distinct keys.
"""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import click

import minilsm
from minilsm.base import expiry
from minilsm.cli.common import (
    database,
    format_option,
    open_for_writing,
    progress_bar,
    write_options,
)
from minilsm.cli.key_space import KeySpace, key_options, ttl_option
from minilsm.cli.text import counted, tell
from minilsm.cli.wrong_flags import has_deadlines, refuse_wrong_flags

if TYPE_CHECKING:
    from minilsm.formats.hints import Hints, Notices, Row
    from minilsm.formats.lines import Lines

_Pairs = Iterable[tuple[bytes, bytes]]


def _only_one(ctx: click.Context, option: click.Parameter, names: tuple[str, ...]) -> str | None:
    if len(names) > 1:
        raise click.BadParameter("give it once; --whole-row keeps all the columns")
    return names[0] if names else None


_COLUMN: dict[str, Any] = {"metavar": "NAME|N", "multiple": True, "callback": _only_one}


def _resolve_hints(hints: Hints) -> Hints:
    """Refuse options that conflict, and for --escaped, default to the layout that scan prints."""
    if hints.whole_row and (hints.value_column or hints.escaped):
        raise ValueError("--whole-row does not go with --value-column or --escaped")
    if not hints.escaped:
        return hints
    if hints.json_values:
        raise ValueError("--json-values does not go with --escaped, whose values are any bytes")
    header = hints.header if hints.key_column or hints.value_column else bool(hints.header)
    return hints._replace(quotes=False, delimiter=hints.delimiter or "\t", header=header)


def _rows(lines: Lines, form: str | None, hints: Hints, notices: Notices) -> Iterator[Row]:
    from minilsm.formats.delimited import read_delimited
    from minilsm.formats.json_document import read_json
    from minilsm.formats.jsonl import read_jsonl

    if form is None and lines.look_like_json() and not hints.escaped:
        form = "json"
    if form not in ("json", "jsonl"):
        return read_delimited(lines, hints, form == "tsv", notices)
    if hints.escaped:
        raise ValueError("--escaped reads what `minilsm scan` prints, and this is JSON")
    return (read_json if form == "json" else read_jsonl)(lines, hints, notices)


def _pairs(rows: Iterable[Row], keys: KeySpace, notices: Notices) -> Iterator[tuple[bytes, bytes]]:
    longest_key, longest_value = minilsm.MAX_KEY_SIZE, minilsm.MAX_VALUE_SIZE
    for line, key, value in rows:
        if not key:
            notices.setdefault("empty", f"line {line}: a row was stored under the empty key")
        try:
            key = keys.stored(key)
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
        if len(key) > longest_key or len(value) > longest_value:
            raise ValueError(
                f"line {line}: a key may have {longest_key} bytes and a value {longest_value}"
            )
        yield key, value


def _with_deadlines(pairs: _Pairs, lifetime: int) -> _Pairs:
    """Let each value that has no deadline of its own expire `lifetime` after it is written."""
    for key, value in pairs:
        if not expiry.has_header(value):
            value = expiry.with_deadline(value, expiry.now() + lifetime)
        yield key, value


def _noting_missing_deadlines(pairs: _Pairs, notices: Notices) -> _Pairs:
    for key, value in pairs:
        if not expiry.has_header(value):
            notices["ttl"] = "other entries here expire, but without --ttl some rows never will"
        yield key, value


def _stage_rows(
    scratch: minilsm.DB,
    file: str,
    form: str | None,
    encoding: str | None,
    keys: KeySpace,
    hints: Hints,
    notices: Notices,
) -> int:
    from minilsm.formats.containers import format_of
    from minilsm.formats.lines import Lines

    with click.open_file(file, "rb") as source, progress_bar("checking ") as progress:
        size = os.path.getsize(file) if file != "-" and source.seekable() else 0
        try:
            rows = _rows(Lines(source, file, encoding), form or format_of(file), hints, notices)
            return scratch.load(
                _pairs(rows, keys, notices),
                progress=lambda *_: progress(size and source.tell(), size),
            )
        except ValueError as error:
            name = "standard input" if file == "-" else file
            raise ValueError(f"{name}: {error}; nothing was imported") from None


@click.command("import")
@database
@click.argument("file", type=click.Path(dir_okay=False, exists=True, allow_dash=True))
@format_option("jsonl", "json", "csv", "tsv")
@click.option("--key-column", help="By its name, or its position from 1.", **_COLUMN)
@click.option("--value-column", help="By its name, or its position from 1.", **_COLUMN)
@click.option("--whole-row", is_flag=True, help="Store each row as a JSON object.")
@click.option("--json-values", is_flag=True, help="Store every value as JSON, strings too.")
@click.option("--prefix", default="", metavar="TEXT", help="Put this before every key.")
@key_options
@ttl_option
@click.option("--header/--no-header", default=None, help="Whether the first row names columns.")
@click.option("--quotes/--no-quotes", default=True, help="Whether quotes enclose cells.")
@click.option("--escaped", is_flag=True, help="Read what `minilsm scan` prints.")
@click.option("--encoding", help="Such as cp1252.  [default: by the byte-order mark, else UTF-8]")
@click.option("--delimiter", metavar="CHAR", help="One character, or 'tab'.  [default: detected]")
@write_options
def import_(
    path: str,
    file: str,
    form: str | None,
    encoding: str | None,
    prefix: str,
    keys: KeySpace,
    ttl: float | None,
    **options: Any,
) -> None:
    """Load a CSV, TSV, JSON or JSON Lines file, all or nothing.

    FILE may be compressed with gzip, bzip2 or xz, and - is standard input. If two rows have the
    same key, the later one wins.

    \b
    Example:
      minilsm import demo users.csv --key-column id --value-column email
      minilsm import demo users.jsonl --key-column id --whole-row --namespace users/
    """
    import tempfile

    from minilsm.formats.hints import Hints

    keys, options["packed_keys"] = keys.under(prefix), keys.is_packed
    lifetime = keys.lifetime(ttl)
    hints = _resolve_hints(Hints(*(options.pop(name) for name in Hints._fields)))
    notices: Notices = {}
    with tempfile.TemporaryDirectory(prefix="minilsm-", ignore_cleanup_errors=True) as folder:
        with minilsm.DB.open(folder, bloom_bits_per_key=0, block_size=1 << 16) as scratch:
            count = _stage_rows(scratch, file, form, encoding, keys, hints, notices)
            for _ in keys.namespace(scratch) if keys.key_type == "tuple" else ():
                pass  # the namespace warns if the file mixes ints and floats
            with open_for_writing(path, options) as db, progress_bar("importing") as bar:
                for key in itertools.islice(scratch, 1):
                    refuse_wrong_flags(db, keys, key)
                pairs: _Pairs = scratch.items(fill_cache=False)
                if lifetime is not None:
                    keys.namespace(db, math.inf)  # so that compactions drop what has expired
                    pairs = _with_deadlines(pairs, lifetime)
                elif has_deadlines(db, keys):
                    pairs = _noting_missing_deadlines(pairs, notices)
                distinct = db.load(pairs, progress=lambda done, _: bar(done, count))
    for notice in notices.values():
        tell(f"minilsm: notice: {notice}")
    repeats = f"; {count - distinct} of them repeated a key, and the later row won"
    tell(f"imported {counted(count, 'row')}{repeats if distinct < count else ''}")


COMMANDS = (import_,)
