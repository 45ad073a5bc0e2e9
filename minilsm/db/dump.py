"""Decoding one file into plain records."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from typing import Any

from minilsm.db.salvage import Entry, Note, TableFile, batch_entries, read_path, records
from minilsm.db.version_edit import VersionEdit, decode_edit
from minilsm.errors import CorruptionError, UnsupportedError
from minilsm.keys import PUT

Record = dict[str, Any]


def dump(path: str | os.PathLike[str]) -> Iterator[Record]:
    """Decode a table, log or MANIFEST, told apart by name, into dicts with a "type".

    The types are block, batch and edit, each followed by what it holds (put, delete, add_table,
    delete_table, compact_pointer), and damage for what had to be skipped.
    """
    file = os.fsdecode(path)
    name = re.sub(r"\.[0-9]+$", "", os.path.basename(file))  # a second copy in lost/
    if name.endswith((".ldb", ".sst")):
        decode = _table
    elif name.endswith(".log"):
        decode = _log
    elif name.startswith("MANIFEST"):
        decode = _manifest
    else:
        raise UnsupportedError(f"{file} is not named as a table (.ldb, .sst), log or MANIFEST")
    problems: list[CorruptionError] = []
    for record in decode(file, problems.append):
        yield from _damage(problems)
        yield record
    yield from _damage(problems)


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


def _table(path: str, note: Note) -> Iterator[Record]:
    for offset, size, codec, _, entries in TableFile(path, note).blocks():
        yield {"type": "block", "offset": offset, "size": size, "codec": codec}
        yield from _entries(entries)


def _log(path: str, note: Note) -> Iterator[Record]:
    for offset, entries in records(path, read_path(path, note), batch_entries, note):
        yield {"type": "batch", "offset": offset, "count": len(entries)}
        yield from _entries(entries)


def _manifest(path: str, note: Note) -> Iterator[Record]:
    for offset, edit in records(path, read_path(path, note), decode_edit, note):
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
