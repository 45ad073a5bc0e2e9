"""plyvel's WriteBatch."""

from __future__ import annotations

import itertools
import marshal
from collections.abc import Iterator
from typing import Any, Final, Self

from minilsm import DB
from minilsm.base.waiting import pause
from minilsm.plyvel.arguments import as_buffer, exact_bytes
from minilsm.plyvel.errors import call

# Each list of this many keys and values is marshalled: as objects they take three times the room.
_PACKED_AT: Final = 1 << 17


class WriteBatch:
    """What write_batch() returns. Unlike minilsm's batch, this one can be written repeatedly."""

    def __init__(self, db: DB, prefix: bytes, transaction: bool, sync: bool) -> None:
        self._db = db
        self._prefix = prefix
        self._transaction = transaction
        self._sync = sync
        self._parts: list[Any] = []  # key, value, key, value, ...; None for a deletion's value
        self._packed: list[bytes] = []  # earlier contents of _parts, marshalled

    def put(self, key: object, value: object) -> None:
        full = self._prefix + exact_bytes(key) if self._prefix else exact_bytes(key)
        if value is not None:  # plyvel refuses None before it looks at the database
            self._check_open()
        self._add(full, as_buffer(value))

    def delete(self, key: object) -> None:
        full = self._prefix + exact_bytes(key)
        self._check_open()
        self._add(full, None)

    def clear(self) -> None:
        self._check_open()
        self._parts, self._packed = [], []

    def append(self, source: object) -> None:
        if not isinstance(source, WriteBatch):
            raise TypeError(f"expected a WriteBatch, got {type(source).__name__}")
        self._check_open()
        for parts in source._lists():
            for i in range(0, len(parts), 2):
                self._add(parts[i], parts[i + 1])

    def approximate_size(self) -> int:
        """LevelDB's figure: a header, and for each write a tag and its varint-prefixed parts."""
        self._check_open()
        total = 12
        for parts in self._lists():
            sizes = [len(part) for part in parts if part is not None]
            total += len(parts) // 2 + sum([n + ((n or 1).bit_length() + 6) // 7 for n in sizes])
        return total

    def write(self) -> None:
        call(self._write)

    def __enter__(self) -> Self:
        self._check_open()
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if kind is None or not self._transaction:
            self.write()
        self.clear()

    def _check_open(self) -> None:
        if self._db.closed:
            raise RuntimeError("the database is closed")

    def _add(self, key: bytes, value: bytes | None) -> None:
        if len(self._parts) >= _PACKED_AT:
            self._packed, self._parts = [*self._packed, marshal.dumps(self._parts)], []
        self._parts += (key, value)

    def _lists(self) -> Iterator[list[Any]]:
        """Return each list of keys and values, oldest first. Later writes do not change them."""
        return itertools.chain(map(marshal.loads, self._packed), [self._parts.copy()])

    def _write(self) -> None:
        with self._db.write_batch(self._sync) as batch:
            for parts in self._lists():
                for i in range(0, len(parts), 2):
                    if parts[i + 1] is None:
                        batch.delete(parts[i])
                    else:
                        batch.put(parts[i], parts[i + 1])
                pause()
