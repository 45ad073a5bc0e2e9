"""Deleting a range of keys. LevelDB's format has no marker for a range, so each key gets one."""

from __future__ import annotations

from typing import Final

from minilsm.db.log.batch import Batch
from minilsm.db.memtable import ENTRY_OVERHEAD
from minilsm.db.read.cursors import RangeIterator
from minilsm.db.readable import Readable
from minilsm.db.write.load import Load
from minilsm.db.write.turns import Turn
from minilsm.db.write.writer import Writer

_LARGEST_BATCH: Final = 1 << 20


def delete_range(
    source: Readable, writer: Writer, start: bytes | None, stop: bytes | None, prefix: bytes | None
) -> int:
    """Other writers wait, so the range is empty at the moment of the commit."""
    writer.keep_level0_open()
    turn = Turn(writer.turns, True)
    try:
        writer.begin(turn)
        with source.keys(start, stop, prefix, fill_cache=False) as keys:
            return _delete(keys, writer, turn)
    finally:
        writer.turns.pop(turn, None)
        turn.wake_next()
        writer.emit()


def _delete(keys: RangeIterator[bytes], writer: Writer, turn: Turn) -> int:
    room = min(writer.store.options.write_buffer_size, _LARGEST_BATCH)
    batch = Batch()
    for key in keys:
        batch.add(key, None)
        room -= len(key) + ENTRY_OVERHEAD
        if room < 0:
            break
    turn.is_committing = True
    if room >= 0:
        writer.write(b"", None, batch, False)
        return len(batch.keys)
    with Load(writer) as load:
        load.add_all(batch)
        for key in keys:
            load.add(key, None)
        load.commit()
    return load.count
