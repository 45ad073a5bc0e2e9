"""Looking at the entries of one block, but not at large values, for estimates that sample it."""

from __future__ import annotations

from mypy_extensions import i64

from minilsm.base.keys import TAG_SIZE, join_key, read_tag, user_key
from minilsm.table.block import BlockCursor
from minilsm.table.cursor import BYPASS_CACHE, TableCursor
from minilsm.table.large_value import peek_entry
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
        if (only := peek_entry(table.read, handle.offset, handle.size)) is not None:
            key = only[0]
            return [(user_key(key), read_tag(key, len(key) - TAG_SIZE), handle.size)]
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


def start_of_value(table: Table, entry: Entry, length: int) -> bytes:
    """Return the first `length` bytes of an entry's value, without reading all of a large one.

    This is no lookup, since that would count as a user's read, and show in the statistics.
    """
    key, tag, _ = entry
    number = table.find(key)
    if number < table.index.count and (handle := table.handle(number)).size >= LARGE_BLOCK:
        only = peek_entry(table.read, handle.offset, handle.size)
        if only is not None and only[0] == join_key(key, tag) and len(only[1]) >= length:
            return only[1][:length]
    cursor = TableCursor(table, BYPASS_CACHE)
    is_valid = cursor.seek_block(number)
    while is_valid and table.order.compare(cursor.key, key) <= 0:
        if cursor.tag == tag and cursor.key == key:
            return cursor.value()[:length]
        is_valid = cursor.next()
    return b""
