"""Which codec to write when the caller names none: one that the database's owner can read.

A database that minilsm created, or has written tables to, has its codec noted in the MANIFEST.
In any other, the newest table with a compressed block decides. If there is none the owner could
be LevelDB, which lacks zlib, or Minecraft, which lacks snappy; both read uncompressed blocks.
"""

from __future__ import annotations

from minilsm.db.table_cache import TableCache
from minilsm.db.version_edit import FileMeta
from minilsm.errors import CorruptionError
from minilsm.table.compression import NONE

_SAMPLED_TABLES = 16


def detect_codec(files: list[FileMeta], tables: TableCache) -> str | None:
    newest_first = sorted(files, key=lambda file: -file.number)
    spread = newest_first[:: len(files) // _SAMPLED_TABLES + 1]
    for file in spread:
        try:
            codec = _codec_of(file, tables)
        except CorruptionError:
            continue
        if codec != NONE:
            return codec
    return None


def _codec_of(file: FileMeta, tables: TableCache) -> str:
    handle = tables.find_table(file.number, file.size)
    try:
        table = tables.table(handle)
        blocks = len(table.offsets)
        codecs = (table.codec(number) for number in range(0, blocks, blocks // 4 + 1))
        return next((codec for codec in codecs if codec != NONE), NONE)
    finally:
        tables.release(handle)
