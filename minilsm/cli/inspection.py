"""stats, explain, history and dump."""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING, Any

import click

import minilsm
from minilsm.cli.common import (
    MISSING_KEY,
    STORE_ERROR,
    database,
    escaped_option,
    given,
    hex_option,
    json_option,
    refreshing,
)
from minilsm.cli.key_space import KeySpace, key_options
from minilsm.cli.text import counted, readable_size, show, show_json, tell
from minilsm.formats.escapes import escape, escape_text

if TYPE_CHECKING:
    from minilsm import Step

_BAR_WIDTH = 40


@click.command()
@database
@json_option
def stats(path: str, as_json: bool) -> None:
    """Show the tables and bytes in each level.

    \b
    Example:
      minilsm stats demo
    """
    with minilsm.DB.open(path, read_only=True) as db:
        info = db.stats()
    holder = info.lock_holder
    if as_json:
        levels = [{"level": it.level, "files": it.files, "bytes": it.bytes} for it in info.levels]
        held = holder and {"pid": holder.pid, "seconds": holder.seconds}
        show_json({"levels": levels, "memtable_bytes": info.memtable_bytes, "lock_holder": held})
        return
    rows = [("memtable", "", info.memtable_bytes)]
    rows += [(f"level {it.level}", counted(it.files, "table"), it.bytes) for it in info.levels]
    largest = max(1, *(size for _, _, size in rows))
    for name, files, size in rows:
        bar = "█" * -(-size * _BAR_WIDTH // largest)
        show(f"{name:<8} {files:>12} {readable_size(size):>11}  {bar}".rstrip())
    tables = counted(sum(it.files for it in info.levels), "table")
    show(f"{'total':<8} {tables:>12} {readable_size(sum(size for _, _, size in rows)):>11}")
    if holder is not None:
        show(f"process {holder.pid} has held the write lock for {holder.seconds:.1f} seconds")


def _describe(step: Step) -> str:
    name, parts = step.source, []
    if step.file_number is not None:
        name = f"level {step.level}, table {step.file_number}"
    if step.row_cache_hit is not None:
        parts.append(f"row cache {'hit' if step.row_cache_hit else 'miss'}")
    if step.table_cache_hit is not None:
        parts.append(f"table cache {'hit' if step.table_cache_hit else 'miss'}")
    if step.filter_may_contain is not None:
        parts.append(f"filter says {'maybe' if step.filter_may_contain else 'no'}")
    if step.block_cache_hit is not None:
        verdict = "hit" if step.block_cache_hit else "miss"
        parts.append(
            f"block cache {verdict} (cache_id {step.cache_id}, offset {step.block_offset})"
        )
    if step.block_kept is not None:
        parts.append("kept" if step.block_kept else "not kept")
    return f"  {name:<21} {' -> '.join([*parts, step.outcome])}"


@click.command()
@database
@click.argument("key")
@click.option(
    "--repeat", type=click.IntRange(1, 1000), default=1, metavar="N", help="Look N times."
)
@click.option("--cache-size", "block_cache_size", metavar="SIZE", help="[default: 8MiB]")
@click.option("--row-cache-size", metavar="SIZE", help="[default: none]")
@key_options
@hex_option
@escaped_option
@json_option
def explain(
    path: str,
    key: str,
    repeat: int,
    keys: KeySpace,
    in_hex: bool,
    escaped: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Show each step of a real lookup of KEY.

    \b
    Example, with cold caches and then warm ones:
      minilsm explain demo greeting --repeat 2
    """
    key_bytes = keys.from_argument(key)
    with minilsm.DB.open(path, read_only=True, **given(options)) as db:
        lookups = [refreshing(db, lambda: db.explain(key_bytes)) for _ in range(repeat)]
    sizes = [None if it.value is None else len(it.value) for it in lookups]
    if as_json:
        show_json(
            [
                {"found": size is not None, "value_size": size, "steps": list(map(vars, it.steps))}
                for it, size in zip(lookups, sizes, strict=True)
            ]
        )
    else:
        for number, (lookup, size) in enumerate(zip(lookups, sizes, strict=True), 1):
            result = "no such key" if size is None else f"a value of {readable_size(size)}"
            show(f"lookup {number} of {keys.text(keys.decode(key_bytes))}: {result}")
            for step in lookup.steps:
                show(_describe(step))
    if sizes[-1] is None:
        keys.hint_at_escapes(key)
        sys.exit(MISSING_KEY)


def _field(value: object, in_hex: bool) -> str:
    if isinstance(value, str):
        value, in_hex = value.encode(), False
    if not isinstance(value, bytes):
        return str(value)
    return '"{}"'.format(escape(value, in_hex).replace('"', '\\"'))


@click.command()
@click.argument("file", type=click.Path(readable=False))
@key_options
@hex_option
def dump(file: str, keys: KeySpace, in_hex: bool) -> None:
    """Decode a table, log or MANIFEST, old versions and all.

    Damaged parts are shown and skipped, and make the exit status 3.

    \b
    Example:
      minilsm dump demo/000002.log
    """
    damaged = False
    for record in minilsm.dump(file):
        kind = record.pop("type")
        damaged |= kind == "damage"
        indent = "" if "offset" in record else "  "
        fields = {name: _field(value, in_hex) for name, value in record.items()}
        if kind in ("put", "delete"):
            if not (key := record["key"]).startswith(keys.prefix):
                continue
            fields["key"] = keys.json_if_packed(key) or _field(key[len(keys.prefix) :], in_hex)
        show(f"{indent}{kind} {' '.join(f'{name}={text}' for name, text in fields.items())}")
    if damaged:
        sys.exit(STORE_ERROR)


def _as_json(record: minilsm.Record, keys: KeySpace) -> str:
    import json

    from minilsm.formats.jsonl import encode_field

    value = '"value": null' if record.value is None else encode_field("value", record.value, True)
    rest = {name: getattr(record, name) for name in ("sequence", "file", "offset", "live")}
    packed = keys.json_if_packed(record.key)
    key = (
        f'"key": {packed}' if packed else encode_field("key", record.key[len(keys.prefix) :], True)
    )
    return f"{{{key}, {value}, {json.dumps(rest)[1:]}"


@click.command()
@database
@click.argument("key", required=False)
@key_options
@hex_option
@escaped_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
def history(
    path: str, key: str | None, keys: KeySpace, in_hex: bool, escaped: bool, as_json: bool
) -> None:
    """List every version on the disk, deleted ones too.

    Each line has the state (live, old or deletion), sequence number, file and offset, key and
    value, with tabs between. Changes nothing, and also reads a damaged database.

    \b
    Example:
      minilsm history demo greeting
    """
    found = False
    directory = os.path.realpath(path if os.path.exists(path) else os.path.expanduser(path))
    for it in minilsm.history(path, None if key is None else keys.from_argument(key)):
        if not it.key.startswith(keys.prefix):
            continue
        found = True
        if as_json:
            show(_as_json(it, keys))
            continue
        state = "live" if it.live else "deletion" if it.value is None else "old"
        place = escape_text(f"{os.path.relpath(it.file, directory)}:{it.offset}")
        name = keys.json_if_packed(it.key) or escape(it.key[len(keys.prefix) :], in_hex)
        data = [name] if it.value is None else [name, escape(it.value, in_hex)]
        show("\t".join([state, str(it.sequence), place, *data]))
    if key is not None and not found:
        tell("minilsm: no version of that key is on the disk")
        keys.hint_at_escapes(key)
        sys.exit(MISSING_KEY)


COMMANDS = (stats, explain, history, dump)
