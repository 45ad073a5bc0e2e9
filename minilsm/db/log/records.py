"""The record format of write-ahead logs and MANIFESTs.

The file is a row of 32 KiB blocks. A record is one FULL fragment, or FIRST, MIDDLE ... LAST where
it crosses blocks. The last six bytes or fewer of a block are zeros.

    fragment = masked CRC-32C of type and data: u32 | size of data: u16 | type: u8 | data
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final, final

from librt.strings import BytesWriter, read_u16_le, read_u32_le, write_u16_le, write_u32_le
from mypy_extensions import i64

from minilsm import fs
from minilsm.base.checksum import checksum, crc32c, mask
from minilsm.table.sizes import LARGE_VALUE

BLOCK_SIZE: Final = 1 << 15
HEADER_SIZE: Final = 7
TYPE_OFFSET: Final = 6

FULL: Final = 1
FIRST: Final = 2
MIDDLE: Final = 3
LAST: Final = 4

_WRITE_SIZE: Final = 1 << 20


@final
class LogWriter:
    """Appends records to a file that holds `size` bytes of them. Not reusable after a failure."""

    def __init__(self, file: fs.WriteFile, size: i64 = 0) -> None:
        self.file: Final = file
        self.size = size
        self._write: Callable[[bytes], object] = file.append
        self._reserved: i64 = 0  # how many more bytes _write may take: see WriteFile.reserve
        self._record = BytesWriter()
        self._fragment: Final = BytesWriter()

    def start_record(self) -> BytesWriter:
        """Return the buffer to encode a short record into; end_record() appends it."""
        out = self._record
        out.truncate(0)
        out.append(FULL)  # so that a record of one fragment is ready to be checksummed
        return out

    def end_record(self) -> None:
        body = self._record.getvalue()
        if TYPE_OFFSET + len(body) <= BLOCK_SIZE - (self.size & (BLOCK_SIZE - 1)):
            out = self._fragment
            out.truncate(0)
            write_u32_le(out, checksum(body))
            write_u16_le(out, len(body) - 1)
            out.write(body)
            self._append(out.getvalue())
        else:
            self.add_pieces([body[1:]])

    def add_record(self, record: bytes) -> None:
        self.add_pieces([record])

    def add_pieces(self, pieces: list[bytes]) -> None:
        """Append the concatenation of `pieces` as one record, copying each byte only once."""
        left: i64 = sum([len(piece) for piece in pieces])
        views = [memoryview(piece) for piece in reversed(pieces)]  # a stack, for _take()
        parts: list[Any] = []
        pos = self.size
        first = True
        while first or left > 0:
            padding = skip_padding(pos) - pos
            pos += padding + HEADER_SIZE
            size = min(left, -pos & (BLOCK_SIZE - 1))
            pos += size
            left -= size
            kind = (FULL if left == 0 else FIRST) if first else (LAST if left == 0 else MIDDLE)
            data = _take(views, size)
            crc = crc32c(bytes([kind]))
            for view in data:
                crc = crc32c(view, crc)
            header = self._fragment
            header.truncate(0)
            header.write(bytes(padding))
            write_u32_le(header, mask(crc))
            write_u16_le(header, int(size))
            header.append(kind)
            parts += [header.getvalue(), *data]
            first = False
            if left == 0 or pos - self.size >= _WRITE_SIZE:
                self._append(b"".join(parts))
                parts.clear()

    def skip_to(self, size: i64) -> None:
        """Other processes have appended to the file, which now has `size` bytes."""
        self.size = size

    def end_burst(self) -> None:
        self._reserved = 0
        self.file.end_burst()

    def trim(self) -> None:
        self._reserved = 0
        self.file.trim()

    def _append(self, data: bytes) -> None:
        if len(data) >= LARGE_VALUE:
            self._reserved = 0
            self.file.append(data)
        else:
            if len(data) > self._reserved:
                self._write, self._reserved = self.file.reserve(len(data))
            self._write(data)
            self._reserved -= len(data)
        self.size += len(data)


def _take(views: list[memoryview], size: i64) -> list[memoryview]:
    """Pop the next `size` bytes off a stack of views."""
    taken = []
    while size > 0:
        view = views.pop()
        if len(view) > size:
            views.append(view[size:])
            view = view[:size]
        taken.append(view)
        size -= len(view)
    return taken


def skip_padding(pos: i64) -> i64:
    room = BLOCK_SIZE - (pos & (BLOCK_SIZE - 1))
    return pos + room if room < HEADER_SIZE else pos


def claimed_end(block: bytes, at: i64) -> i64:
    """Where the fragment at block[at:] says it ends; -1 if its header cannot be one."""
    if at + HEADER_SIZE > len(block) or not FULL <= block[at + TYPE_OFFSET] <= LAST:
        return -1
    length: i64 = HEADER_SIZE + int(read_u16_le(block, at + 4))
    return at + length if at + length <= BLOCK_SIZE else -1


def is_intact(block: bytes, at: i64, end: i64) -> bool:
    """Whether block[at:end] is a fragment that matches its checksum."""
    if not at + HEADER_SIZE <= end <= len(block):
        return False
    return checksum(block[at + TYPE_OFFSET : end]) == read_u32_le(block, at)


@final
class LogReader:
    """Reads whole records, a block at a time, up to the first thing that is not one."""

    def __init__(self, read: Callable[[int, int], bytes], size: i64) -> None:
        """read(offset, size) gives the file's bytes. Those after `size` are ignored."""
        self.size: Final = size
        self.start: i64 = 0  # where the last record read starts
        self.end: i64 = 0  # where that record ends
        self.stop: i64 = 0  # the offset of the fragment at which read() gave up
        self.block = b""  # the block of that fragment, as read() saw it
        self._read: Final = read
        self._base: i64 = -1  # the offset of `block`

    def resume_at(self, offset: i64) -> None:
        self.end = offset

    def read_only_from(self, offset: i64) -> None:
        """Resume at `offset`, without reading the earlier part of its block.

        diagnose() needs whole blocks, so do not call diagnose() on this reader afterwards.
        """
        self.end = offset
        self._base = pos = skip_padding(offset)
        size = min(BLOCK_SIZE - (pos & (BLOCK_SIZE - 1)), self.size - pos)
        self.block = self._read(pos, size) if size > 0 else b""

    def read_block(self, base: i64) -> bytes:
        return self._read(base, min(BLOCK_SIZE, self.size - base)) if base < self.size else b""

    def read(self) -> bytes | None:
        pos = start = skip_padding(self.end)
        head: list[bytes] | None = None  # the fragments so far, once a FIRST has been read
        while True:
            self.stop = pos
            base = pos & -BLOCK_SIZE
            if base != self._base & -BLOCK_SIZE:
                self.block = self.read_block(base)
                self._base = base
            at = pos - self._base
            block = self.block
            end = claimed_end(block, at)
            if not is_intact(block, at, end):
                return None
            kind = block[at + TYPE_OFFSET]
            piece = block[at + HEADER_SIZE : end]
            if kind <= FIRST:
                # Early LevelDB could leave an empty FIRST at a block's end, and start again.
                if head is not None and any(head):
                    return None
                if kind == FIRST:
                    head = [piece]
            elif head is None:
                return None
            else:
                head.append(piece)
                if kind == LAST:
                    piece = b"".join(head)
            if kind == FULL or kind == LAST:
                self.start, self.end = start, self._base + end
                return piece
            pos = skip_padding(self._base + end)


def read_bytes(data: bytes) -> LogReader:
    return LogReader(lambda offset, size: data[offset : offset + size], len(data))


def starts_with_fragment(path: str) -> bool:
    """Whether the file is, beyond doubt, a log or a MANIFEST."""
    with fs.ReadFile(path) as file:
        block = file.read(0, BLOCK_SIZE)
    return is_intact(block, 0, claimed_end(block, 0))
