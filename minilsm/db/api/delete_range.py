"""Deleting a range of keys. LevelDB's format has no range tombstone, so each key is deleted."""

from __future__ import annotations

from functools import partial
from typing import Final

from minilsm.db.api.cursors import RangeIterator
from minilsm.db.api.readable import Readable
from minilsm.db.log.batch import Batch
from minilsm.db.memtable import ENTRY_OVERHEAD
from minilsm.db.write.load import Load
from minilsm.db.write.writer import Writer

_LARGEST_BATCH: Final = 1 << 20


def require_bound(start: object, stop: object, prefix: object) -> None:
    if start is None and stop is None and prefix is None:
        raise ValueError("give start, stop or prefix; to delete everything, call clear()")


def delete_range(
    source: Readable, writer: Writer, start: bytes | None, stop: bytes | None, prefix: bytes | None
) -> int:
    """Other writers wait, so the range is empty at the moment of the commit."""
    return writer.exclusively(partial(_delete, source, writer, start, stop, prefix))


def _delete(
    source: Readable, writer: Writer, start: bytes | None, stop: bytes | None, prefix: bytes | None
) -> int:
    room = min(writer.store.options.write_buffer_size, _LARGEST_BATCH)
    batch = Batch()
    with source.keys(start, stop, prefix, fill_cache=False) as keys:
        for key in keys:
            batch.add(key, None)
            room -= len(key) + ENTRY_OVERHEAD
            if room < 0:
                return _delete_with_load(batch, keys, writer)
    writer.write(b"", None, batch, False)
    return len(batch.keys)


def _delete_with_load(first: Batch, rest: RangeIterator[bytes], writer: Writer) -> int:
    with Load(writer) as load:
        load.add_all(first)
        for key in rest:
            load.add(key, None)
        load.commit()
    return load.count
