"""Listing the entries of one block without their values, for estimates that sample a table."""

from __future__ import annotations

from mypy_extensions import i64

from minilsm.base.keys import TAG_SIZE, read_tag, user_key
from minilsm.table.block import BlockCursor
from minilsm.table.large_value import peek_key
from minilsm.table.reader import Table
from minilsm.table.sizes import LARGE_BLOCK
from minilsm.table.summary import NOT_LONE

# A key, its tag, and about how many bytes of the file the entry takes.
Entry = tuple[bytes, i64, i64]


def entries_in(table: Table, number: i64) -> list[Entry]:
    """Return the entries of block `number`. A damaged key can only skew an estimate."""
    handle, summary = table.handle(number), table.summary()
    if summary is not None and (lone_tag := summary.lone_tag(number)) != NOT_LONE:
        return [(table.index.key(number), lone_tag, handle.size)]
    if summary is None and handle.size >= LARGE_BLOCK and table.order.bytewise:
        if (only := peek_key(table.read, handle.offset, handle.size)) is not None:
            return [(user_key(only), read_tag(only, len(only) - TAG_SIZE), handle.size)]
    block = table.load_block(handle, table.read, False, False)
    cursor = BlockCursor(table.order)
    cursor.load(block if isinstance(block, bytes) else block.rest)
    entries: list[Entry] = []
    total: i64 = 0
    valid = cursor.seek(None)
    while valid:
        size: i64 = len(cursor.key) + TAG_SIZE + len(cursor.value())
        entries.append((cursor.key, cursor.tag, size))
        total += size
        valid = cursor.next()
    share = int(handle.size) / max(int(total), 1)
    return [(key, tag, round(int(size) * share)) for key, tag, size in entries]
