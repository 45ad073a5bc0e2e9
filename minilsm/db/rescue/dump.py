"""Decoding one file into plain records."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from typing import Any

from minilsm import fs
from minilsm.base.keys import PUT
from minilsm.base.public import publish
from minilsm.db import filenames
from minilsm.db.foreign.recognition import is_rocksdb_file
from minilsm.db.rescue.kinds import kind_by_contents, kind_by_name, kind_by_searching
from minilsm.db.rescue.salvage import (
    DamagedFile,
    Entry,
    TableFile,
    batch_entries,
    ignore,
    records,
)
from minilsm.db.version.edit import VersionEdit, decode_edit
from minilsm.errors import CorruptionError, StorageError, UnsupportedError

Record = dict[str, Any]


def dump(path: str | os.PathLike[str]) -> Iterator[Record]:
    """Decode a table, log or MANIFEST, whatever it is called, into dicts with a "type".

    The types are block, batch and edit, each followed by what it holds (put, delete, add_table,
    delete_table, compact_pointer), and damage for what had to be skipped.
    """
    problems: list[CorruptionError] = []
    if os.path.isdir(path):
        advice = "dump reads one file, and `minilsm history` lists the entries of all"
        raise StorageError(errno.EISDIR, f"it is a directory; {advice}", os.fsdecode(path))
    with fs.ReadFile(os.fsdecode(path)) as opened:
        for record in _DECODERS[_kind(opened)](DamagedFile(opened, problems.append)):
            yield from _damage(problems)
            yield record
    yield from _damage(problems)


def _kind(opened: fs.ReadFile) -> str:
    file = DamagedFile(opened, ignore)
    kind = kind_by_contents(file)
    for guess in [kind] if kind else _DECODERS:
        if is_rocksdb_file(file.path, guess):
            tool = "sst_dump" if guess == filenames.TABLE else "ldb"
            raise UnsupportedError(
                f"{file.path} is a file of RocksDB or Pebble; `{tool}` or `pebble` reads those"
            )
    if kind := kind or kind_by_name(file.path) or kind_by_searching(file):
        return kind
    raise UnsupportedError(f"{file.path} is not a table, log or MANIFEST")


def _damage(problems: list[CorruptionError]) -> Iterator[Record]:
    while problems:
        problem = problems.pop(0)
        yield {"type": "damage", "offset": problem.offset, "reason": problem.reason}


def _entries(entries: list[Entry]) -> Iterator[Record]:
    for key, tag, value in entries:
        if tag & 0xFF == PUT:
            yield {"type": "put", "sequence": tag >> 8, "key": key, "value": value}
        else:
            yield {"type": "delete", "sequence": tag >> 8, "key": key}


def _table(file: DamagedFile) -> Iterator[Record]:
    for offset, size, codec, _, entries in TableFile(file).blocks():
        yield {"type": "block", "offset": offset, "size": size, "codec": codec}
        yield from _entries(entries)


def _log(file: DamagedFile) -> Iterator[Record]:
    for offset, entries in records(file, batch_entries):
        yield {"type": "batch", "offset": offset, "count": len(entries)}
        yield from _entries(entries)


def _manifest(file: DamagedFile) -> Iterator[Record]:
    for offset, edit in records(file, decode_edit):
        yield {"type": "edit", "offset": offset, **edit.scalars()}
        yield from _changes(edit)


def _changes(edit: VersionEdit) -> Iterator[Record]:
    for level, key in edit.compact_pointers:
        yield {"type": "compact_pointer", "level": level, "key": key}
    for level, number in edit.deleted:
        yield {"type": "delete_table", "level": level, "number": number}
    for level, file in edit.added:
        yield {
            "type": "add_table",
            "level": level,
            "number": file.number,
            "size": file.size,
            "smallest": file.smallest,
            "largest": file.largest,
        }


_DECODERS = {filenames.TABLE: _table, filenames.LOG: _log, filenames.MANIFEST: _manifest}


publish(dump)
