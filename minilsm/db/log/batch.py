"""The encoding of a group of writes, which is one log record.

    batch  = first sequence: u64 | count: u32 | write ...
    write  = 1 | key | value        or        0 | key

Keys and values are prefixed with their length as a varint.
"""

from __future__ import annotations

from typing import Final, final

from librt.strings import BytesWriter, read_i64_le, read_u32_le, write_i64_le, write_u32_le
from mypy_extensions import i64, u32

from minilsm.base.coding import read_sized, write_sized, write_varint
from minilsm.base.keys import DELETE, MAX_SEQUENCE, PUT
from minilsm.errors import CorruptionError, RocksDBRecord, UnsupportedError
from minilsm.table.sizes import LARGE_VALUE

HEADER_SIZE: Final = 12
_LAST_ROCKSDB_KIND: Final = 31  # RocksDB and Pebble add kinds for merges, range deletions and more


def check_sequence(last: i64) -> None:
    if last > MAX_SEQUENCE:
        raise UnsupportedError(
            "the database has used up its sequence numbers; export it, and import it into a new one"
        )


def write_header(out: BytesWriter, sequence: i64, count: u32) -> None:
    write_i64_le(out, sequence)
    write_u32_le(out, count)


def write_entry(out: BytesWriter, key: bytes, value: bytes | None) -> None:
    out.append(DELETE if value is None else PUT)
    write_sized(out, key)
    if value is not None:
        write_sized(out, value)


@final
class Batch:
    """Writes in order. A value of None is a deletion."""

    def __init__(self) -> None:
        self.keys: Final[list[bytes]] = []
        self.values: Final[list[bytes | None]] = []

    def add(self, key: bytes, value: bytes | None) -> None:
        if len(self.values) > len(self.keys):  # Ctrl-C came between the two lines below
            self.values.pop()
        self.values.append(value)
        self.keys.append(key)

    def encode(self, sequence: i64) -> list[bytes]:
        """Return the record in pieces. A large value is a piece of its own, to avoid a copy."""
        pieces = []
        out = BytesWriter()
        write_header(out, sequence, len(self.keys))
        for i in range(len(self.keys)):
            key, value = self.keys[i], self.values[i]
            if value is None or len(value) < LARGE_VALUE:
                write_entry(out, key, value)
                if len(out) < 1 << 20:
                    continue
                pieces.append(out.getvalue())
            else:
                out.append(PUT)
                write_sized(out, key)
                write_varint(out, len(value))
                pieces += [out.getvalue(), value]
            out.truncate(0)
        pieces.append(out.getvalue())
        return pieces


def decode_batch(record: bytes) -> tuple[i64, Batch]:
    """Return the first write's sequence number, and the writes."""
    if len(record) < HEADER_SIZE:
        raise CorruptionError("a log record is too short for a batch")
    sequence = read_i64_le(record, 0)
    count: i64 = int(read_u32_le(record, 8))
    if not 0 <= sequence <= MAX_SEQUENCE + 1 - count:
        raise CorruptionError("a batch has an impossible sequence number")
    batch = Batch()
    pos: i64 = HEADER_SIZE
    while pos < len(record):
        kind = record[pos]
        if kind > PUT:
            error = RocksDBRecord if kind <= _LAST_ROCKSDB_KIND else CorruptionError
            raise error(f"a batch has a write of unknown kind {kind}")
        key, pos = read_sized(record, pos + 1)
        value: bytes | None = None
        if kind == PUT:
            value, pos = read_sized(record, pos)
        batch.add(key, value)
    if len(batch.keys) != count:
        raise CorruptionError(f"a batch claims {count} writes and has {len(batch.keys)}")
    return sequence, batch
