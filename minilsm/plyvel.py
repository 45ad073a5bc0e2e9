"""plyvel's API on minilsm, so that a program switches with `from minilsm import plyvel`.

Only arguments, results and exceptions are translated here. plyvel's documentation applies.
"""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import Enum, auto
from typing import Any, Self, TypeVar

import minilsm
from minilsm.buffers import refuse_addresses

__all__ = [
    "DB",
    "CorruptionError",
    "Error",
    "IOError",
    "IteratorInvalidError",
    "destroy_db",
    "repair_db",
]

__version__ = "1.5.1"  # of the plyvel whose API this is
__leveldb_version__ = "1.22"  # of the LevelDB whose files it is tested against

_T = TypeVar("_T")

# plyvel's name -> minilsm's name, and the range that LevelDB silently clamps it to.
_NUMBERS = {
    "write_buffer_size": ("write_buffer_size", 64 << 10, 1 << 30),
    "max_open_files": ("max_open_files", 74, 50_000),
    "lru_cache_size": ("block_cache_size", 0, 1 << 60),
    "block_size": ("block_size", 1 << 10, 4 << 20),
    "block_restart_interval": ("block_restart_interval", 1, 1 << 20),
    "max_file_size": ("max_file_size", 1 << 20, 1 << 30),
}


class Error(Exception):
    """Any error of the store."""


class IOError(Error, OSError):
    """A file operation failed, or the database is locked."""


class CorruptionError(Error):
    """A file is damaged."""


class IteratorInvalidError(Error):
    """A raw iterator stands on no key."""


def _translated(error: minilsm.Error) -> Exception:
    if isinstance(error, minilsm.ClosedError):
        return RuntimeError(str(error))
    if isinstance(error, minilsm.StorageError | minilsm.LockedError):
        return IOError(str(error))
    return (CorruptionError if isinstance(error, minilsm.CorruptionError) else Error)(str(error))


def _call(function: Callable[..., _T], *args: object, **kwargs: object) -> _T:
    try:
        return function(*args, **kwargs)
    except minilsm.Error as error:
        raise _translated(error) from error


def _bytes(value: object) -> bytes:
    if type(value) is not bytes:
        raise TypeError(f"expected bytes, got {type(value).__name__}")
    return value


def _optional_bytes(value: object) -> bytes | None:
    return None if value is None else _bytes(value)


def _flags(*values: object) -> None:
    for value in values:
        if value is not None and type(value) is not bool:
            raise TypeError(f"expected bool, got {type(value).__name__}")


def _buffer(value: Any) -> bytes:
    if type(value) is bytes:
        return value
    with memoryview(value) as view:
        if not view.c_contiguous:
            raise BufferError("the value is not contiguous")
        refuse_addresses(view, "value")
        return view.tobytes()


def _path(name: object) -> str:
    if not isinstance(name, str | bytes):
        raise TypeError("the name must be str or bytes")
    return os.fsdecode(name)


def _options(
    *,
    paranoid_checks: object = None,  # every checksum is always checked
    bloom_filter_bits: int = 0,
    comparator: Callable[[bytes, bytes], int] | None = None,
    comparator_name: bytes | None = None,
    **others: Any,
) -> dict[str, Any]:
    options: dict[str, Any] = {
        "bloom_bits_per_key": min(max(operator.index(bloom_filter_bits), 0), 100)
    }
    if "compression" in others:  # left out, an existing database keeps its codec
        codec = others.pop("compression")
        codec = codec.decode() if isinstance(codec, bytes) else codec
        if codec not in (None, "snappy"):
            kind = ValueError if isinstance(codec, str) else TypeError
            raise kind("compression must be 'snappy' or None")
        options["compression"] = codec
    for name, value in others.items():
        if name not in _NUMBERS:
            raise TypeError(f"unexpected keyword argument {name!r}")
        if value is not None:
            ours, low, high = _NUMBERS[name]
            if operator.index(value) < 0 and name.endswith("size"):
                raise OverflowError(f"{name} must not be negative")
            options[ours] = min(max(operator.index(value), low), high)
    if (_optional_bytes(comparator_name) is None) != (comparator is None):
        raise ValueError("comparator and comparator_name go together")
    if comparator is not None and comparator_name is not None:
        options["comparator"] = minilsm.Comparator(comparator_name, comparator)
    return options


def _after_prefix(prefix: bytes) -> bytes | None:
    return next(
        (prefix[:i] + bytes([b + 1]) for i, b in reversed(list(enumerate(prefix))) if b < 0xFF),
        None,
    )


class _Closing:
    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class _Reader:
    """Reads a database or a snapshot, under a prefix."""

    def __init__(
        self, db: DB, source: minilsm.DB | minilsm.Snapshot, prefix: bytes | None = None
    ) -> None:
        self._compare: Callable[[bytes, bytes], int] = db._compare
        self._source = source
        self._prefix = prefix

    def _full(self, key: bytes) -> bytes:
        return self._prefix + _bytes(key) if self._prefix else _bytes(key)

    def get(
        self,
        key: bytes,
        default: Any = None,
        *,
        verify_checksums: bool = False,
        fill_cache: bool = True,
    ) -> Any:
        if verify_checksums is not False or fill_cache is not True:
            _flags(verify_checksums, fill_cache)
        try:
            return self._source.get(self._full(key), default, fill_cache=bool(fill_cache))
        except minilsm.Error as error:
            raise _translated(error) from error

    def __iter__(self) -> Iterator:
        return self.iterator()

    def iterator(
        self,
        *,
        reverse: bool = False,
        start: bytes | None = None,
        stop: bytes | None = None,
        include_start: bool = True,
        include_stop: bool = False,
        prefix: bytes | None = None,
        include_key: bool = True,
        include_value: bool = True,
        verify_checksums: bool = False,
        fill_cache: bool = True,
    ) -> Iterator:
        _flags(reverse, include_start, include_stop, include_key, include_value)
        start, stop, prefix = map(_optional_bytes, (start, stop, prefix))
        cursor = self._cursor(verify_checksums, fill_cache)
        if prefix is not None and (start is not None or stop is not None):
            raise TypeError("prefix cannot be combined with start or stop")
        scope = self._prefix if prefix is None else self._full(prefix)
        low = (scope, True) if start is None else (self._full(start), include_start)
        high = (
            (_after_prefix(scope or b""), False)
            if stop is None
            else (self._full(stop), include_stop)
        )
        return Iterator(self, cursor, low, high, reverse, (include_key, include_value))

    def _cursor(self, verify_checksums: bool, fill_cache: bool) -> minilsm.Cursor:
        _flags(verify_checksums, fill_cache)
        return _call(self._source.cursor, fill_cache=bool(fill_cache))


class _RawReader(_Reader, _Closing):
    def raw_iterator(
        self, *, verify_checksums: bool = False, fill_cache: bool = True
    ) -> RawIterator:
        return RawIterator(self._cursor(verify_checksums, fill_cache))


class _Writer(_Reader):
    _source: minilsm.DB

    def _database(self) -> DB:
        raise NotImplementedError

    def put(self, key: bytes, value: Any, *, sync: bool = False) -> None:
        if sync is not False:
            _flags(sync)
        key = self._full(key)
        if type(value) is not bytes:
            value = self._database()._value(value)
        try:
            self._source.put(key, value, bool(sync))
        except minilsm.Error as error:
            raise _translated(error) from error

    def delete(self, key: bytes, *, sync: bool = False) -> None:
        _flags(sync)
        _call(self._source.delete, self._full(key), bool(sync))

    def write_batch(self, *, transaction: bool = False, sync: bool = False) -> WriteBatch:
        _flags(transaction, sync)
        if self._prefix is None:
            self._database()._check_open()
        return WriteBatch(self, bool(transaction), bool(sync))

    def snapshot(self) -> Snapshot:
        return Snapshot(self._database(), _call(self._source.snapshot), self._prefix)

    def prefixed_db(self, prefix: bytes) -> PrefixedDB:
        return PrefixedDB(self._database(), self._full(prefix))


class DB(_Writer, _RawReader):
    """plyvel.DB."""

    def __init__(
        self,
        name: str | bytes,
        *,
        create_if_missing: bool = False,
        error_if_exists: bool = False,
        **options: Any,
    ) -> None:
        _flags(create_if_missing, error_if_exists)
        self._name = name
        self._closed = False
        self._compare = options.get("comparator") or (lambda a, b: (a > b) - (a < b))
        source = _call(
            minilsm.DB.open,
            _path(name),
            create_if_missing=bool(create_if_missing),
            error_if_exists=bool(error_if_exists),
            **_options(**options),
        )
        super().__init__(self, source)

    @property
    def name(self) -> str | bytes:
        return self._name

    @property
    def closed(self) -> bool:
        return self._closed

    def close(self) -> None:
        self._closed = True
        _call(self._source.close)

    def __repr__(self) -> str:
        return f"<minilsm.plyvel.DB with name {self.name!r}{' (closed)' * self.closed}>"

    def get_property(self, name: bytes) -> bytes | None:
        _bytes(name)
        text = _property(name.decode("latin-1"), _call(self._source.stats))
        return None if text is None else text.encode()

    def compact_range(self, *, start: bytes | None = None, stop: bytes | None = None) -> None:
        _call(self._source.compact, _optional_bytes(start), _optional_bytes(stop))

    def approximate_size(self, start: bytes, stop: bytes) -> int:
        return _call(self._source.approximate_size, _bytes(start), _bytes(stop))

    def approximate_sizes(self, *ranges: Iterable[bytes]) -> list[int]:
        self._check_open()
        return [self.approximate_size(start, stop) for start, stop in ranges]

    def _database(self) -> DB:
        return self

    def _check_open(self) -> None:
        if self._closed:
            raise RuntimeError("the database is closed")

    def _value(self, value: object) -> bytes:
        if value is not None:  # plyvel refuses None before it looks at the database
            self._check_open()
        return _buffer(value)


def _property(name: str, stats: minilsm.Stats) -> str | None:
    known = {f"leveldb.num-files-at-level{it.level}": str(it.files) for it in stats.levels}
    known["leveldb.approximate-memory-usage"] = str(stats.memtable_bytes + stats.block_cache.usage)
    known["leveldb.stats"] = "Level  Files Size(MB)\n---------------------\n" + "".join(
        f"{it.level:3} {it.files:8} {it.bytes / 2**20:8.0f}\n" for it in stats.levels if it.files
    )
    known["leveldb.sstables"] = "".join(
        f"--- level {level.level} ---\n"
        + "".join(
            f" {it.number}:{it.size}[{it.smallest!r} .. {it.largest!r}]\n" for it in level.tables
        )
        for level in stats.levels
    )
    return known.get(name)


class PrefixedDB(_Writer):
    """What DB.prefixed_db() returns."""

    def __init__(self, db: DB, prefix: bytes) -> None:
        super().__init__(db, db._source, prefix)
        self.db = db
        self.prefix = prefix

    def _database(self) -> DB:
        return self.db


class Snapshot(_RawReader):
    """What snapshot() returns."""

    def close(self) -> None:
        self._source.close()

    release = close

    def iterator(self, **options: Any) -> Iterator:
        # plyvel reports a closed snapshot ahead of a wrong range.
        checks = options.get("verify_checksums", False), options.get("fill_cache", True)
        self._cursor(*checks).close()
        return super().iterator(**options)


class WriteBatch:
    """What write_batch() returns. Unlike minilsm's own, it can be written more than once."""

    def __init__(self, writer: _Writer, transaction: bool, sync: bool) -> None:
        self._writer = writer
        self._db = writer._database()
        self._transaction = transaction
        self._sync = sync
        self._writes: list[tuple[bytes, bytes | None]] = []

    def put(self, key: bytes, value: Any) -> None:
        self._writes.append((self._writer._full(key), self._db._value(value)))

    def delete(self, key: bytes) -> None:
        key = self._writer._full(key)
        self._db._check_open()
        self._writes.append((key, None))

    def clear(self) -> None:
        self._db._check_open()
        self._writes = []

    def append(self, source: WriteBatch) -> None:
        if not isinstance(source, WriteBatch):
            raise TypeError(f"expected a WriteBatch, got {type(source).__name__}")
        self._db._check_open()
        self._writes += source._writes

    def approximate_size(self) -> int:
        """LevelDB's figure: a header, and for each write a tag and its varint-prefixed parts."""
        self._db._check_open()
        sizes = [len(part) for write in self._writes for part in write if part is not None]
        return 12 + len(self._writes) + sum(n + ((n or 1).bit_length() + 6) // 7 for n in sizes)

    def write(self) -> None:
        _call(self._write)

    def _write(self) -> None:
        with self._db._source.write_batch(self._sync) as batch:
            for key, value in self._writes:
                if value is None:
                    batch.delete(key)
                else:
                    batch.put(key, value)

    def __enter__(self) -> Self:
        self._db._check_open()
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if kind is None or not self._transaction:
            self.write()
        self.clear()


class RawIterator(_Closing):
    """What raw_iterator() returns."""

    def __init__(self, cursor: minilsm.Cursor) -> None:
        self._cursor = cursor

    def valid(self) -> bool:
        return _call(self._cursor.valid)

    def seek_to_first(self) -> None:
        _call(self._cursor.first)

    def seek_to_last(self) -> None:
        _call(self._cursor.last)

    def seek(self, target: bytes) -> None:
        _call(self._cursor.seek, _bytes(target))

    def next(self) -> None:
        self._on_key(self._cursor.next)

    def prev(self) -> None:
        self._on_key(self._cursor.prev)

    def key(self) -> bytes:
        return self._on_key(self._cursor.key)

    def value(self) -> bytes:
        return self._on_key(self._cursor.value)

    def item(self) -> tuple[bytes, bytes]:
        return self.key(), self.value()

    def close(self) -> None:
        self._cursor.close()

    def _on_key(self, method: Callable[[], _T]) -> _T:
        if not self.valid():
            raise IteratorInvalidError
        return _call(method)


class _Gap(Enum):
    """An Iterator stands between two keys."""

    AT_START = auto()
    BEFORE_CURSOR = auto()
    AFTER_CURSOR = auto()
    AT_STOP = auto()


_Bound = tuple[bytes | None, bool]  # a key, and whether it is in the range


class Iterator(_Closing):
    """What iterator() returns. It keeps plyvel's oddities at a range's start: see the manual."""

    def __init__(
        self,
        reader: _Reader,
        cursor: minilsm.Cursor,
        low: _Bound,
        high: _Bound,
        reverse: bool,
        wanted: tuple[bool, bool],
    ) -> None:
        self._reader = reader
        self._compare = reader._compare
        self._cursor = cursor
        self._low, self._low_included = low
        self._high, self._high_included = high
        self._reverse = reverse
        self._with_key, self._with_value = wanted
        self._hidden = len(reader._prefix or b"")
        self._gap = _Gap.AT_STOP if reverse else _Gap.AT_START

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        try:
            return self._down() if self._reverse else self._up()
        except minilsm.Error as error:
            raise _translated(error) from error

    def prev(self) -> Any:
        return _call(self._up if self._reverse else self._down)

    def seek_to_start(self) -> None:
        _call(self._cursor.valid)
        self._gap = _Gap.AT_START

    def seek_to_stop(self) -> None:
        _call(self._cursor.valid)
        self._gap = _Gap.AT_STOP

    def seek(self, target: bytes) -> None:
        target = self._reader._full(target)
        if self._low is not None and self._compare(target, self._low) < 0:
            target = self._low
        if self._high is not None and self._compare(target, self._high) > 0:
            target = self._high
        self._gap = _Gap.BEFORE_CURSOR if _call(self._cursor.seek, target) else _Gap.AT_STOP

    def close(self) -> None:
        self._cursor.close()

    def _entry(self) -> Any:
        key, value = self._cursor.key()[self._hidden :], self._cursor.value()
        if self._with_key:
            return (key, value) if self._with_value else key
        return value if self._with_value else None

    def _is_below(self, included: bool) -> bool:
        if self._low is None:
            return False
        gap = self._compare(self._cursor.key(), self._low)
        return gap < 0 or (gap == 0 and not included)

    def _is_above(self) -> bool:
        if self._high is None:
            return False
        gap = self._compare(self._cursor.key(), self._high)
        return gap > 0 or (gap == 0 and not self._high_included)

    def _up(self) -> Any:
        cursor, gap = self._cursor, self._gap
        if gap is _Gap.AFTER_CURSOR:
            found = cursor.next()
        elif gap is _Gap.AT_START:
            found = cursor.first() if self._low is None else cursor.seek(self._low)
            if not found or (self._is_below(self._low_included) and not cursor.next()):
                raise StopIteration
        else:
            found = cursor.valid() and gap is _Gap.BEFORE_CURSOR
        if not found or self._is_above():
            self._gap = _Gap.AT_STOP
            raise StopIteration
        self._gap = _Gap.AFTER_CURSOR
        return self._entry()

    def _down(self) -> Any:
        cursor, gap = self._cursor, self._gap
        cursor.valid()  # raises if it is closed
        if gap is _Gap.AT_STOP:
            if self._high is not None and cursor.seek(self._high):
                found = not self._is_above() or cursor.prev()
            else:
                found = cursor.last()
            if not found or self._is_below(included=False):
                raise StopIteration
        elif gap is _Gap.AT_START or (gap is _Gap.BEFORE_CURSOR and not cursor.prev()):
            self._gap = _Gap.AT_START
            raise StopIteration
        if self._with_key and len(cursor.key()) < self._hidden:  # plyvel: SystemError
            self._gap = _Gap.AT_START
            raise StopIteration
        entry = self._entry()
        inside = cursor.prev() and not self._is_below(self._low_included)
        self._gap = _Gap.AFTER_CURSOR if inside else _Gap.AT_START
        return entry


def _maintain(tool: Callable[..., object], name: object, **options: object) -> None:
    with suppress(minilsm.NotFoundError):  # no error in plyvel
        tool(_path(name), **options)


def repair_db(name: str | bytes, **options: Any) -> None:
    """plyvel.repair_db."""
    _call(_maintain, minilsm.repair, name, **_options(**options))


def destroy_db(name: str | bytes) -> None:
    """plyvel.destroy_db."""
    _call(_maintain, minilsm.destroy, name)
