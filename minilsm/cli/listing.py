"""ls: the prefixes of a database, with about how many keys and bytes each has.

The keys below PREFIX are grouped by the text up to their next / or :. Such a group is a *folder*.
Each folder costs one seek and one estimate, however many keys it has.
"""

from __future__ import annotations

import itertools
import re
import sys
from collections.abc import Iterator
from typing import Any

import click

import minilsm
from minilsm.base.key_search import common_prefix
from minilsm.base.keys import prefix_end
from minilsm.cli.common import database, escaped_option, json_option, refreshing, to_bytes
from minilsm.cli.text import readable_size, show, show_json, tell
from minilsm.cli.wrong_flags import packed_key_type
from minilsm.formats.escapes import escape

# A packed key begins with a control character, so a / among its bytes makes no folder.
_FOLDER = re.compile(rb"[^\x00-\x1f/:]{0,200}[/:]")
_MOST_STEPS = 20_000  # over keys that are in no folder; beyond that, the walk jumps
_STEPS_AFTER_FOLDER = 64  # which are allowed in any case


def _folder_of(key: bytes, prefix: bytes) -> bytes | None:
    match = _FOLDER.match(key, len(prefix)) if key.startswith(prefix) else None
    if match is None or not match[0].decode(errors="surrogateescape").isprintable():
        return None
    return prefix + match[0]


def _walk(snapshot: minilsm.Snapshot, prefix: bytes) -> Iterator[bytes]:
    """Yield the folders in order. One that lies amid very many keys without a folder may be missed.

    A jump passes the keys that branch off from `origin` as the present key does. So the jumps grow
    longer, and there are at most 256 of them for each byte of `origin`.
    """
    steps, origin = 0, prefix
    with snapshot.cursor(fill_cache=False) as cursor:
        is_valid = cursor.seek(prefix)
        while is_valid and (key := cursor.key()).startswith(prefix):
            if passed := _folder_of(key, prefix):
                steps = min(steps, _MOST_STEPS - _STEPS_AFTER_FOLDER)
                yield passed
            elif steps < _MOST_STEPS:
                steps, origin, is_valid = steps + 1, key, cursor.next()
                continue
            else:
                passed = key[: len(common_prefix(origin, key)) + 1]
            is_valid = (end := prefix_end(passed)) is not None and cursor.seek(end)


def _rows(db: minilsm.DB, prefix: bytes, limit: int) -> tuple[list[dict[str, Any]], bool]:
    """Return a row for each folder and one for the other keys, and whether there are more."""
    with db.snapshot() as snapshot:
        walked = list(itertools.islice(_walk(snapshot, prefix), min(limit + 1, sys.maxsize)))
        # A large folder holds the first key of some table, so this finds it if the walk did not.
        firsts = [table.smallest for level in db.stats().levels for table in level.tables]
        large = [it for key in firsts if (it := _folder_of(key, prefix))]
        folders = list(dict.fromkeys(large + walked))
        rows, others, start = [], _row(None, None, 0, 0), prefix
        for folder in [*sorted(folders[:limit]), None]:
            stop = folder or prefix_end(prefix)
            if next(snapshot.keys(start, stop), None) is not None:
                keys, size = snapshot._usage(start, stop)
                others["keys"] += keys
                others["bytes"] += size
            if folder is not None:
                start = prefix_end(folder) or b""
                usage = snapshot._usage(folder, start)
                rows.append(_row(escape(folder), packed_key_type(snapshot, folder), *usage))
        others["key_type"] = packed_key_type(snapshot, prefix) if prefix else None
    return [*rows, others], len(folders) > limit


def _row(prefix: str | None, key_type: str | None, keys: int, size: int) -> dict[str, Any]:
    return {"prefix": prefix, "keys": keys, "bytes": size, "key_type": key_type}


@click.command()
@database
@click.argument("prefix", default="")
@click.option(
    "--limit", type=click.IntRange(1), default=200, show_default=True, help="At most N prefixes."
)
@escaped_option
@json_option
def ls(path: str, prefix: str, limit: int, escaped: bool, as_json: bool) -> None:
    """List prefixes, with about how many keys and bytes.

    A prefix ends at the next / or : after PREFIX. The bytes are those on the disk and in the
    memtable, with any old versions that no compaction has dropped yet.

    \b
    Example:
      minilsm ls demo
    """
    stem = to_bytes(prefix, False, escaped)
    with minilsm.DB.open(path, read_only=True) as db:
        if not db._store.order.bytewise:
            raise ValueError(
                "this database has an order of its own, which scatters a prefix's keys"
            )
        rows, has_more = refreshing(db, lambda: _rows(db, stem, limit))
    rows = [it for it in rows if it["keys"]]
    if as_json:
        show_json(rows)
    else:
        total = _row("total", None, sum(it["keys"] for it in rows), sum(it["bytes"] for it in rows))
        show(f"{'keys':>13} {'size':>11}  prefix")
        for row in [*rows, total]:
            kind = f"  ({row['key_type']} keys)" if row["key_type"] else ""
            name = row["prefix"] or "(other keys)"
            show(f"{row['keys']:>13,} {readable_size(row['bytes']):>11}  {name}{kind}")
    if has_more:
        tell(f"minilsm: notice: the prefixes beyond --limit {limit} count as other keys")


COMMANDS = (ls,)
