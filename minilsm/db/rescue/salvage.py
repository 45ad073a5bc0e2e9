"""Reading all that is intact in one file, piece by piece, and skipping any damage.

Readers call the DamagedFile's `report` function with a CorruptionError for each part they skip.
"""

import errno
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from minilsm import fs
from minilsm.base.keys import DELETE, PUT, Order, make_tag
from minilsm.base.public import publish
from minilsm.db.log.batch import decode_batch
from minilsm.db.log.damage import HOLE, TORN, diagnose, is_being_written
from minilsm.db.log.records import LogReader
from minilsm.errors import CorruptionError, StorageError
from minilsm.table.block import BlockCursor, check_key_bytes
from minilsm.table.bloom import FILTER_NAME, Filter
from minilsm.table.compression import codec_of
from minilsm.table.format import (
    FOOTER_SIZE,
    TRAILER_SIZE,
    decode_footer,
    expand,
    read_stored,
    size_of_block_at,
)
from minilsm.table.index import Listed, StoredIndex, read_meta_block, read_metaindex
from minilsm.table.summary import SUMMARY_NAME, Summary

_T = TypeVar("_T")
OnDamage = Callable[[CorruptionError], object]
Progress = Callable[[int, int], object]
Entry = tuple[bytes, int, bytes]  # key, tag, value

_READ_UNIT = 4096


@dataclass(frozen=True, kw_only=True)
class Report:
    """What verify() or repair() found. Each problem has a `path`, an `offset` and a `reason`."""

    problems: tuple[CorruptionError, ...]
    files: int  # tables and logs read
    entries: int  # readable ones, with old versions and deletions
    kept: tuple[str, ...] = ()  # the originals that repair() put in lost/, damaged ones first
    lost_bytes: int = 0  # of all that is in lost/ after repair()


def ignore(problem: CorruptionError) -> None:
    """An OnDamage for a reading whose problems are already known, or do not matter."""


class DamagedFile:
    """A file that reads as zeros where the disk cannot read it."""

    def __init__(self, file: fs.ReadFile, report: OnDamage) -> None:
        self.path = file.path
        self.size = file.size()
        self.report = report
        self._file = file
        self._bad_pages: set[int] = set()

    def read(self, offset: int, size: int) -> bytes:
        if (whole := self._try(offset, size)) is not None:
            return whole
        first, pages = offset - offset % _READ_UNIT, []
        for start in range(first, min(offset + size, self.size), _READ_UNIT):
            page = self._try(start, _READ_UNIT)
            if page is None and start not in self._bad_pages:
                self._bad_pages.add(start)
                self.report(CorruptionError("the disk cannot read this page", self.path, start))
            pages.append(bytes(min(_READ_UNIT, self.size - start)) if page is None else page)
        return b"".join(pages)[offset - first :][:size]

    def has_grown(self) -> bool:
        return self._file.size() != self.size

    def _try(self, offset: int, size: int) -> bytes | None:
        try:
            return self._file.read(offset, size)
        except StorageError as error:
            if error.errno != errno.EIO:
                raise
            return None


def records(
    file: DamagedFile, decode: Callable[[bytes], _T], known_size: int = 0, report_torn: bool = True
) -> Iterator[tuple[int, _T]]:
    """The offset and decoded form of each intact record of a log or MANIFEST."""
    reader = LogReader(file.read, file.size)
    while True:
        while (record := reader.read()) is not None:
            try:
                decoded = decode(record)
            except CorruptionError as error:
                file.report(CorruptionError(error.reason, file.path, reader.start))
            else:
                yield reader.start, decoded
        fault = diagnose(reader, known_size)
        if fault is None or (reader.end >= known_size and is_being_written(reader)):
            return
        if fault.kind == TORN:
            if fault.hides_records or (report_torn and not file.has_grown()):
                reason = f"the last record is incomplete, or {fault.skipped} bytes are damaged"
                file.report(CorruptionError(reason, file.path, fault.offset))
            return
        if fault.resume == file.size:
            reason = f"the rest of the {known_size} bytes that close() left is damaged or gone"
            file.report(CorruptionError(reason, file.path, fault.offset))
            return
        if fault.skipped or reader.end < known_size or not _is_padding(reader, fault.resume):
            what = "a hole of zeros" if fault.kind == HOLE else "a damaged record"
            reason = f"{what}; the next intact record is at offset {fault.resume}"
            file.report(CorruptionError(reason, file.path, fault.offset))
        reader.resume_at(fault.resume)


def _is_padding(reader: LogReader, resume: int) -> bool:
    """Whether the batch after a run of zeros follows on from the batch before the zeros."""
    sequences = []
    for offset in (reader.start, resume):
        reader.resume_at(offset)
        try:
            first, batch = decode_batch(reader.read() or b"")
        except CorruptionError:
            return False
        sequences += [first, first + len(batch.keys)]
    return sequences[1] == sequences[2]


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
    """A table that may be damaged. If its index is lost, blocks are found by their checksums."""

    def __init__(self, file: DamagedFile) -> None:
        self.path = file.path
        self.size = file.size
        self.filter: Filter | None = None
        self.summary: Summary | None = None
        self.summary_offset = 0
        self._file = file
        self._index: Listed | None = None
        read, path, size = file.read, file.path, file.size
        footer_at = max(size - FOOTER_SIZE, 0)
        extents = self._attempt(
            footer_at, lambda: decode_footer(read(footer_at, FOOTER_SIZE), size)
        )
        if extents:
            meta, index = extents
            self._index = self._attempt(
                index[0], lambda: StoredIndex(read, path, index, size, Order()).listed()
            )
            for it in self._attempt(meta[0], lambda: read_metaindex(read, path, meta, size)) or ():
                self._read_meta_block(*it)

    def blocks(self) -> Iterator[DataBlock]:
        if self._index is None:
            yield from self._blocks_without_index()
            return
        after: bytes | None = None
        for key, offset, size in self._index:
            try:
                block = self._data_block(offset, size, key)
            except CorruptionError as error:
                reason = f"{error.reason}, in the block of {key_range(after, key)}"
                self._file.report(CorruptionError(reason, self.path, offset))
            else:
                yield block
            after = key

    def _attempt(self, offset: int, read: Callable[[], _T]) -> _T | None:
        try:
            return read()
        except CorruptionError as error:
            self._file.report(CorruptionError(error.reason, self.path, offset))
            return None

    def _read_meta_block(self, name: bytes, offset: int, size: int) -> None:
        read, extent = self._file.read, (offset, size)
        contents = self._attempt(offset, lambda: read_meta_block(read, self.path, extent))
        if contents is not None and name == FILTER_NAME:
            self.filter = self._attempt(offset, lambda: Filter(contents))
        elif contents is not None and name == SUMMARY_NAME and self._index is not None:
            blocks = len(self._index)
            self.summary = self._attempt(offset, lambda: Summary(contents, blocks))
            self.summary_offset = offset

    def _data_block(self, offset: int, size: int, index_key: bytes | None) -> DataBlock:
        stored, kind = read_stored(self._file.read, offset, size)
        block, codec = expand(stored, kind, self.path), codec_of(stored, kind)
        del stored  # it may be large
        cursor = BlockCursor(Order())  # walking from the start compares nothing
        cursor.load(block)
        entries, key_bytes = [], 0
        valid = cursor.seek(None)
        while valid:
            key_bytes += len(cursor.key)
            check_key_bytes(key_bytes, block)
            entries.append((cursor.key, cursor.tag, cursor.value()))
            valid = cursor.next()
        cursor.check_restarts()
        return DataBlock(offset, size, codec, index_key, entries)

    def _blocks_without_index(self) -> Iterator[DataBlock]:
        """Data blocks lie end to end from the table's start. Stop at the first that is invalid."""
        offset, after = 0, None
        while (size := size_of_block_at(self._file.read, offset, self.size)) is not None:
            try:
                block = self._data_block(offset, size, None)
            except CorruptionError:
                break
            if not block.entries:
                break
            yield block
            offset, after = offset + size + TRAILER_SIZE, block.entries[-1][0]
        reason = f"no data block can be found from here on, so for any {key_range(after, None)}"
        self._file.report(CorruptionError(reason, self.path, offset))


def _shortened(key: bytes) -> str:
    return repr(key) if len(key) <= 256 else f"{key[:256]!r}..."


def key_range(low: bytes | None, high: bytes | None) -> str:
    start = "the table's first" if low is None else _shortened(low)
    end = "the table's last" if high is None else _shortened(high)
    return f"keys from {start} to {end}"


publish(Report)
