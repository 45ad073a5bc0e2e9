"""Reading one file for all that it holds, past any damage. For verify, repair and dump.

Each reader takes a `note` function, and calls it with a CorruptionError for what it has to skip.
"""

from __future__ import annotations

import errno
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from minilsm import fs
from minilsm.checksum import crc32c, mask
from minilsm.db.batch import decode_batch
from minilsm.db.log import LogReader
from minilsm.db.log_damage import HOLE, TORN, diagnose
from minilsm.errors import CorruptionError, StorageError
from minilsm.keys import DELETE, PUT, Order, make_tag, user_key
from minilsm.table.block import BlockCursor, decode_block
from minilsm.table.bloom import FILTER_NAME, Filter
from minilsm.table.compression import codec_of
from minilsm.table.format import (
    FOOTER_SIZE,
    TRAILER_SIZE,
    decode_footer,
    decode_handle,
    unwrap_block,
)

_T = TypeVar("_T")
Note = Callable[[CorruptionError], object]
Progress = Callable[[int, int], object]
Entry = tuple[bytes, int, bytes]  # key, tag, value

_READ_UNIT = 4096
_CODEC_BYTE = re.compile(rb"[\x00\x01\x02\x04]")


@dataclass(frozen=True, kw_only=True)
class Report:
    """What verify() or repair() found. Each problem has a `path`, an `offset` and a `reason`."""

    problems: tuple[CorruptionError, ...]
    files: int  # tables and logs read
    entries: int  # readable ones, with old versions and deletions
    kept: tuple[str, ...] = ()  # the originals that repair() put in lost/


def read_readable(file: fs.ReadFile, note: Note) -> bytes:
    """The file's bytes, with zeros where the disk cannot read them."""
    size = file.size()

    def read(offset: int, length: int) -> bytes | None:
        try:
            return file.read(offset, length)
        except StorageError as error:
            if error.errno != errno.EIO:
                raise
            return None

    if (whole := read(0, size)) is not None:
        return whole
    pieces = []
    for offset in range(0, size, _READ_UNIT):
        if (piece := read(offset, _READ_UNIT)) is None:
            note(CorruptionError("the disk cannot read this page", file.path, offset))
            piece = bytes(min(_READ_UNIT, size - offset))
        pieces.append(piece)
    return b"".join(pieces)


def read_path(path: str, note: Note) -> bytes:
    file = fs.ReadFile(path)
    try:
        return read_readable(file, note)
    finally:
        file.close()


def records(
    path: str, data: bytes, decode: Callable[[bytes], _T], note: Note, note_torn: bool = True
) -> Iterator[tuple[int, _T]]:
    """The offset and decoded form of each intact record of a log or MANIFEST."""
    reader = LogReader(data)
    while True:
        while (record := reader.read()) is not None:
            try:
                decoded = decode(record)
            except CorruptionError as error:
                note(CorruptionError(error.reason, path, reader.start))
            else:
                yield reader.start, decoded
        fault = diagnose(reader)
        if fault is None:
            return
        if fault.kind == TORN:
            if note_torn:
                note(CorruptionError("the last record is incomplete", path, fault.offset))
            return
        what = "a hole of zeros" if fault.kind == HOLE else "a damaged record"
        reason = f"{what}; the next intact record is at offset {fault.resume}"
        note(CorruptionError(reason, path, fault.offset))
        reader.end = fault.resume


def batch_entries(record: bytes) -> list[Entry]:
    first, batch = decode_batch(record)
    return [
        (key, make_tag(first + i, DELETE if value is None else PUT), value or b"")
        for i, (key, value) in enumerate(zip(batch.keys, batch.values, strict=True))
    ]


def in_order(before: Entry, after: Entry, order: Order) -> bool:
    gap = order.compare(before[0], after[0])
    return gap < 0 or (gap == 0 and before[1] > after[1])


class DataBlock(NamedTuple):
    offset: int
    size: int
    codec: str
    index_key: bytes | None  # None if the index is lost
    entries: list[Entry]


class TableFile:
    """A table, read whole. If its index is lost, blocks are found by their checksums."""

    def __init__(self, path: str, note: Note) -> None:
        self.path = path
        self.data = read_path(path, note)
        self.filter: Filter | None = None
        self._note = note
        self._index: list[tuple[bytes, int, int]] | None = None
        size = len(self.data)
        footer_at = max(size - FOOTER_SIZE, 0)
        extents = self._attempt(footer_at, lambda: decode_footer(self.data[footer_at:], size))
        if extents:
            metaindex, index = extents
            self._index = self._attempt(index[0], lambda: self._read_index(*index))
            for name, offset, length in (
                self._attempt(metaindex[0], lambda: self._handles(*metaindex)) or ()
            ):
                self._read_meta_block(name, offset, length)

    def blocks(self) -> Iterator[DataBlock]:
        if self._index is None:
            yield from self._blocks_without_index()
            return
        after: bytes | None = None
        for key, offset, size in self._index:
            try:
                block = self._data_block(offset, size, key)
            except CorruptionError as error:
                start = "the table's first" if after is None else repr(after[:64])
                reason = f"{error.reason}, in the block of keys from {start} to {key[:64]!r}"
                self._note(CorruptionError(reason, self.path, offset))
            else:
                yield block
            after = key

    def _attempt(self, offset: int, read: Callable[[], _T]) -> _T | None:
        try:
            return read()
        except CorruptionError as error:
            self._note(CorruptionError(error.reason, self.path, offset))
            return None

    def _handles(self, offset: int, size: int) -> list[tuple[bytes, int, int]]:
        return [
            (key, *decode_handle(handle, 0, len(handle), len(self.data))[:2])
            for key, handle in decode_block(unwrap_block(self.data, offset, size))
        ]

    def _read_index(self, offset: int, size: int) -> list[tuple[bytes, int, int]]:
        return [(user_key(key), at, length) for key, at, length in self._handles(offset, size)]

    def _read_meta_block(self, name: bytes, offset: int, size: int) -> None:
        contents = self._attempt(offset, lambda: unwrap_block(self.data, offset, size))
        if contents is not None and name == FILTER_NAME:
            self.filter = self._attempt(offset, lambda: Filter(contents))

    def _data_block(self, offset: int, size: int, index_key: bytes | None) -> DataBlock:
        cursor = BlockCursor(Order())  # walking from the start compares nothing
        cursor.load(unwrap_block(self.data, offset, size))
        entries = []
        valid = cursor.seek(None)
        while valid:
            entries.append((cursor.key, cursor.tag, cursor.value()))
            valid = cursor.next()
        cursor.check_restarts()
        codec = codec_of(self.data[offset : offset + 4], self.data[offset + size])
        return DataBlock(offset, size, codec, index_key, entries)

    def _blocks_without_index(self) -> Iterator[DataBlock]:
        """Data blocks come first and lie end to end; the first thing that is not one ends them."""
        offset = 0
        while (size := self._size_of_block_at(offset)) is not None:
            try:
                block = self._data_block(offset, size, None)
            except CorruptionError:
                return
            if not block.entries:
                return
            yield block
            offset += size + TRAILER_SIZE
        self._note(CorruptionError("no block can be found from here on", self.path, offset))

    def _size_of_block_at(self, offset: int) -> int | None:
        data, crc, done = self.data, 0, offset
        for candidate in _CODEC_BYTE.finditer(data, offset, len(data) - 4):
            end = candidate.end()
            crc, done = crc32c(data[done:end], crc), end
            if mask(crc) == int.from_bytes(data[end : end + 4], "little"):
                return end - 1 - offset
        return None
