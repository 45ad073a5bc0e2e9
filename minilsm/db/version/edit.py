"""One MANIFEST record: a change to the set of tables, as a row of tagged fields.

    1 comparator name     2 log number      3 next file number      4 last sequence
    5 level, compact pointer                6 level, deleted file   9 previous log number
    7 level, new file's number, size, smallest and largest internal key

Numbers are varints, and strings are prefixed with their length.
"""

from __future__ import annotations

import errno
from collections.abc import Callable
from typing import Final, final

from librt.strings import BytesWriter
from mypy_extensions import i64, mypyc_attr

from minilsm.base.coding import read_sized, read_varint, write_sized, write_varint
from minilsm.base.keys import MAX_SEQUENCE, PUT, TAG_SIZE, join_key, read_tag, user_key
from minilsm.db.filenames import MAX_FILE_NUMBER
from minilsm.db.version.note import CODEC_PREFIX, NOTE_PREFIX, Note, decode_note
from minilsm.errors import CorruptionError, RocksDBRecord

NUM_LEVELS: Final = 7

_COMPARATOR: Final = 1
_LOG_NUMBER: Final = 2
_NEXT_FILE_NUMBER: Final = 3
_LAST_SEQUENCE: Final = 4
_COMPACT_POINTER: Final = 5
_DELETED_FILE: Final = 6
_NEW_FILE: Final = 7
_PREV_LOG_NUMBER: Final = 9

# The tag of the two compact pointers of note.py. Release 0.1 wrote no note, and gave the codec's
# pointer the sequence number 0 instead of 1.
_NOTED_TAG: Final = 1 << 8 | PUT
_ROCKSDB_FIELDS: Final = (10, 100, 102, 103, 104, 200, 201, 202, 203, 300, 400, 401)  # or Pebble's
_ROCKSDB_IGNORABLE_FIELDS: Final = 1 << 13
_MAX_FILE_SIZE: Final = 1 << 46  # so that sums of sizes cannot overflow

# One wasted block read costs about as much as merging this many bytes.
_BYTES_PER_SEEK: Final = 1024


def table_cache_key(file_number: i64) -> bytes:
    return int(file_number).to_bytes(8, "little")


@final
@mypyc_attr(weakrefs=True)
class FileMeta:
    """A table. Its file is kept for as long as this object is reachable."""

    def __init__(
        self,
        number: i64,
        size: i64,
        smallest: bytes,
        smallest_tag: i64,
        largest: bytes,
        largest_tag: i64,
    ) -> None:
        self.number: Final = number
        self.size: Final = size
        self.smallest: Final = smallest
        self.smallest_tag: Final = smallest_tag
        self.largest: Final = largest
        self.largest_tag: Final = largest_tag
        # The rest are not stored.
        self.cache_key: Final = table_cache_key(number)
        # A read-only handle keeps the file's stamp, and the Origin.is_same that checks the stamp,
        # to notice if another file takes the name. origin.py explains both.
        self.stamp: i64 = 0
        self.is_same: Callable[[int, int], bool] | None = None
        self.row_id = b""  # what the table's keys in the row cache begin with
        self.fault: BaseException | None = None  # why compactions have to leave the table alone
        self._failures: i64 = 0
        self._wasted_reads: i64 = 0
        self._allowed_seeks: i64 = max(100, size // _BYTES_PER_SEEK)

    def expect(self, stamp: i64, is_same: Callable[[int, int], bool]) -> None:
        self.stamp = stamp
        self.is_same = is_same

    def name_rows(self, row_id: bytes) -> None:
        self.row_id = row_id

    def charge_seek(self) -> bool:
        """Count a wasted read. Return whether a compaction may be worthwhile by now."""
        self._wasted_reads += 1
        return self._wasted_reads >= self._allowed_seeks

    def is_worth_merging(self, cost: i64) -> bool:
        """Raise the allowance to the price of merging `cost` bytes. Return whether it is spent."""
        self._allowed_seeks = max(self._allowed_seeks, cost // _BYTES_PER_SEEK)
        return self._wasted_reads >= self._allowed_seeks

    def set_aside(self, fault: BaseException) -> None:
        self.fault = fault

    def allow_retry(self) -> None:
        """Let compactions try the table again, unless it is damaged."""
        if not isinstance(self.fault, CorruptionError):
            self.fault = None

    def fails_again(self, error: OSError) -> bool:
        """Count a read error. True from the second EIO on: one may be chance, two a bad sector."""
        self._failures += int(error.errno == errno.EIO)
        return error.errno == errno.EIO and self._failures > 1


@final
class VersionEdit:
    def __init__(self) -> None:
        self.comparator: bytes | None = None
        self.codec: str | None = None  # set by decoding only; encode() writes `note.codec`
        self.note: Note | None = None
        self.predates_notes = False  # the codec's pointer is in the form of release 0.1
        self.log_number: int | None = None
        self.prev_log_number: int | None = None
        self.next_file_number: int | None = None
        self.last_sequence: int | None = None
        self.compact_pointers: Final[list[tuple[int, bytes]]] = []  # read for `dump`, never used
        self.deleted: Final[list[tuple[int, int]]] = []  # level and file number
        self.added: Final[list[tuple[int, FileMeta]]] = []

    def scalars(self) -> dict[str, object]:
        """The single-valued fields that are set, by name."""
        fields: dict[str, object] = {
            "comparator": self.comparator,
            "codec": self.codec,
            "note": None if self.note is None else self.note.encode()[len(NOTE_PREFIX) :],
            "log_number": self.log_number,
            "prev_log_number": self.prev_log_number,
            "next_file_number": self.next_file_number,
            "last_sequence": self.last_sequence,
        }
        return {name: value for name, value in fields.items() if value is not None}

    def encode(self) -> bytes:
        out = BytesWriter()
        if self.comparator is not None:
            _write_numbers(out, [_COMPARATOR])
            write_sized(out, self.comparator)
        for field, value in (
            (_LOG_NUMBER, self.log_number),
            (_PREV_LOG_NUMBER, self.prev_log_number),
            (_NEXT_FILE_NUMBER, self.next_file_number),
            (_LAST_SEQUENCE, self.last_sequence),
        ):
            if value is not None:
                _write_numbers(out, [field, value])
        if self.note is not None:
            for key in (self.note.encode(), CODEC_PREFIX + (self.note.codec or "").encode()):
                _write_numbers(out, [_COMPACT_POINTER, NUM_LEVELS - 1])
                write_sized(out, join_key(key, _NOTED_TAG))
        for level, number in self.deleted:
            _write_numbers(out, [_DELETED_FILE, level, number])
        for level, file in self.added:
            _write_numbers(out, [_NEW_FILE, level, file.number, file.size])
            write_sized(out, join_key(file.smallest, file.smallest_tag))
            write_sized(out, join_key(file.largest, file.largest_tag))
        return out.getvalue()


def _write_numbers(out: BytesWriter, numbers: list[int]) -> None:
    for number in numbers:
        write_varint(out, number)


@final
class _Fields:
    def __init__(self, record: bytes) -> None:
        self.record: Final = record
        self.pos: i64 = 0

    def number(self, limit: i64) -> int:
        value, self.pos = read_varint(self.record, self.pos, len(self.record))
        if value > limit:
            raise CorruptionError(f"a MANIFEST record has the impossible number {value}")
        return value

    def level(self) -> int:
        return self.number(NUM_LEVELS - 1)

    def string(self) -> bytes:
        value, self.pos = read_sized(self.record, self.pos)
        return value

    def internal_key(self) -> tuple[bytes, i64]:
        internal = self.string()
        key = user_key(internal)
        return key, read_tag(internal, len(internal) - TAG_SIZE)


def decode_edit(record: bytes) -> VersionEdit:
    edit = VersionEdit()
    fields = _Fields(record)
    while fields.pos < len(record):
        field = fields.number(1 << 32)
        if field == _COMPARATOR:
            edit.comparator = fields.string()
        elif field == _LOG_NUMBER:
            edit.log_number = fields.number(MAX_FILE_NUMBER)
        elif field == _PREV_LOG_NUMBER:
            edit.prev_log_number = fields.number(MAX_FILE_NUMBER)
        elif field == _NEXT_FILE_NUMBER:
            edit.next_file_number = fields.number(MAX_FILE_NUMBER)
        elif field == _LAST_SEQUENCE:
            edit.last_sequence = fields.number(MAX_SEQUENCE)
        elif field == _COMPACT_POINTER:
            level = fields.level()
            pointer = fields.string()
            key = user_key(pointer)
            if level == NUM_LEVELS - 1 and key.startswith(NOTE_PREFIX):
                edit.note = decode_note(key)
            elif level == NUM_LEVELS - 1 and key.startswith(CODEC_PREFIX):
                edit.codec = key[len(CODEC_PREFIX) :].decode("latin-1") or None
                edit.predates_notes = pointer == join_key(key, PUT)
            else:
                edit.compact_pointers.append((level, key))
        elif field == _DELETED_FILE:
            edit.deleted.append((fields.level(), fields.number(MAX_FILE_NUMBER)))
        elif field == _NEW_FILE:
            level = fields.level()
            number, size = fields.number(MAX_FILE_NUMBER), fields.number(_MAX_FILE_SIZE)
            smallest, smallest_tag = fields.internal_key()
            largest, largest_tag = fields.internal_key()
            file = FileMeta(number, size, smallest, smallest_tag, largest, largest_tag)
            edit.added.append((level, file))
        elif field in _ROCKSDB_FIELDS or field >> 8 == _ROCKSDB_IGNORABLE_FIELDS >> 8:
            raise RocksDBRecord(f"a MANIFEST record has RocksDB's field {field}")
        else:
            raise CorruptionError(f"a MANIFEST record has the unknown field {field}")
    return edit
