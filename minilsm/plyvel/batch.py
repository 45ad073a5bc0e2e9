"""plyvel's WriteBatch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import minilsm
from minilsm.plyvel.arguments import (
    as_buffer,
    exact_bytes,
)
from minilsm.plyvel.errors import call


class WriteBatch:
    """What write_batch() returns. Unlike minilsm's own, it can be written more than once."""

    def __init__(
        self,
        db: minilsm.DB,
        check_open: Callable[[], None],
        prefix: bytes,
        transaction: bool,
        sync: bool,
    ) -> None:
        self._db = db
        self._check_open = check_open
        self._prefix = prefix
        self._transaction = transaction
        self._sync = sync
        self._writes: list[tuple[bytes, bytes | None]] = []

    def put(self, key: bytes, value: Any) -> None:
        key = self._prefix + exact_bytes(key)
        if value is not None:  # plyvel refuses None before it looks at the database
            self._check_open()
        self._writes.append((key, as_buffer(value)))

    def delete(self, key: bytes) -> None:
        key = self._prefix + exact_bytes(key)
        self._check_open()
        self._writes.append((key, None))

    def clear(self) -> None:
        self._check_open()
        self._writes = []

    def append(self, source: WriteBatch) -> None:
        if not isinstance(source, WriteBatch):
            raise TypeError(f"expected a WriteBatch, got {type(source).__name__}")
        self._check_open()
        self._writes += source._writes

    def approximate_size(self) -> int:
        """LevelDB's figure: a header, and for each write a tag and its varint-prefixed parts."""
        self._check_open()
        sizes = [len(part) for write in self._writes for part in write if part is not None]
        return 12 + len(self._writes) + sum(n + ((n or 1).bit_length() + 6) // 7 for n in sizes)

    def write(self) -> None:
        call(self._write)

    def _write(self) -> None:
        with self._db.write_batch(self._sync) as batch:
            for key, value in self._writes:
                if value is None:
                    batch.delete(key)
                else:
                    batch.put(key, value)

    def __enter__(self) -> Self:
        self._check_open()
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if kind is None or not self._transaction:
            self.write()
        self.clear()
