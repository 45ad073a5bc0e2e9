"""Choosing how to write, so that a database stays readable to the program that owns it.

**The codec**, when the caller names none. If minilsm created the database or has written tables to
it, the MANIFEST names the codec. Otherwise the newest table with a compressed block decides. If
there is no such table, blocks stay uncompressed, because the owner could be LevelDB, which lacks
zlib, or Minecraft, which lacks snappy.

**The tables' ending.** Every LevelDB reads .sst, and Java's reads nothing else. So new tables end
in .sst if a live table does. Another program's database without tables is taken for Java's if it
has no file named LOG, because the other implementations write one.

**The log** is not memory-mapped once another program has written here. A mapped log ends in zeros,
and a strict reader reports damage if a kill leaves half a record before them. In an unmapped log,
that half record ends the file, which every implementation accepts.
"""

from __future__ import annotations

import errno

from minilsm import fs
from minilsm.db.filenames import TABLE, Directory, Numbered
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.manifest import Manifest
from minilsm.db.version.note import Note
from minilsm.db.version.table_cache import TableCache
from minilsm.errors import CorruptionError, StorageError, UnsupportedError
from minilsm.table.compression import CODECS, NONE
from minilsm.table.reader import Table

_SAMPLED_TABLES = 16


def wrote_last(manifest: Manifest, directory: Directory) -> bool:
    """Whether minilsm was the last program to write to the database."""
    if manifest.note is not None:
        return True
    return manifest.predates_notes and not fs.exists(directory.join("LOG"))


def dialect_of(manifest: Manifest, directory: Directory, files: list[Numbered]) -> Note:
    """Return the note, with the choices above, that the next writer starts from."""
    note = manifest.note
    if note is None:
        shared = not wrote_last(manifest, directory)
        note = Note(sst=shared and not fs.exists(directory.join("LOG")), shared=shared)
    elif not note.shared:  # LevelDB with reuse_logs appends to the log, and writes no edit
        note = note._replace(shared=fs.exists(directory.join("LOG")))
    live = manifest.table_numbers() or {it[0] for it in files}
    endings = {path[-4:] for number, kind, path in files if kind == TABLE and number in live}
    return note._replace(
        codec=manifest.codec if manifest.codec in CODECS else None,
        sst=".sst" in endings if endings else note.sst,
    )


def detect_codec(files: list[FileMeta], tables: TableCache) -> str | None:
    newest_first = sorted(files, key=lambda file: -file.number)
    spread = newest_first[:: len(files) // _SAMPLED_TABLES + 1]
    for file in spread:
        try:
            codec = tables.with_table(file, _codec_of)
        except (CorruptionError, UnsupportedError):
            continue
        except StorageError as error:  # one bad sector must not stop every flush
            if error.errno != errno.EIO:
                raise
            continue
        if codec != NONE:
            return codec
    return None


def _codec_of(table: Table) -> str:
    blocks = int(table.index.count)
    codecs = (table.codec(number) for number in range(0, blocks, blocks // 4 + 1))
    return next((codec for codec in codecs if codec != NONE), NONE)
