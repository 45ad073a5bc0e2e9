"""Sorting every version of every key, whatever the database's order, in bounded memory.

Which version of a key is newest needs no comparator, only sequence numbers. Sorted runs go to a
temporary file in chunks, and are merged with one chunk of each in memory. A large value is written
to that file separately, and read back only when the value is asked for.
"""

from __future__ import annotations

import heapq
import marshal
import os
import tempfile
from collections.abc import Iterator
from typing import NamedTuple

from minilsm.table.sizes import LARGE_VALUE

_RUN_BYTES = 1 << 24
_CHUNK_BYTES = 1 << 15
_ROW_BYTES = 250  # the overhead of a row's Python objects

_Extent = tuple[int, int]  # an offset and a size in the temporary file


class Row(NamedTuple):
    key: bytes
    age: int  # minus the tag, so that the newest comes first
    source: int
    offset: int
    value: bytes | _Extent


class Sorter:
    """add() all rows, then read rows(). Use it in `with`."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="minilsm-")
        self._rows: list[tuple[bytes, int, int, int, bytes | _Extent]] = []
        self._size = 0
        self._runs: list[list[_Extent]] = []

    def __enter__(self) -> Sorter:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def add(self, key: bytes, tag: int, source: int, offset: int, value: bytes) -> None:
        kept = value if len(value) < LARGE_VALUE else self._write(value)
        self._rows.append((key, -tag, source, offset, kept))
        self._size += len(key) + len(kept) + _ROW_BYTES
        if self._size >= _RUN_BYTES:
            self._spill()

    def rows(self) -> Iterator[Row]:
        self._spill()
        return heapq.merge(*map(self._read_run, self._runs), key=lambda row: row[:4])

    def value(self, row: Row) -> bytes:
        return row.value if isinstance(row.value, bytes) else self._read(row.value)

    def _spill(self) -> None:
        rows, chunks = self._rows, []
        rows.sort(key=lambda row: row[:4])
        start = size = 0
        for end, row in enumerate(rows, 1):
            size += len(row[0]) + len(row[4]) + _ROW_BYTES
            if size >= _CHUNK_BYTES or end == len(rows):
                chunks.append(self._write(marshal.dumps(rows[start:end])))
                start, size = end, 0
        self._runs.append(chunks)
        self._rows, self._size = [], 0

    def _read_run(self, chunks: list[_Extent]) -> Iterator[Row]:
        for chunk in chunks:
            yield from map(Row._make, marshal.loads(self._read(chunk)))

    def _write(self, data: bytes) -> _Extent:
        return self._file.seek(0, os.SEEK_END), self._file.write(data)

    def _read(self, extent: _Extent) -> bytes:
        self._file.seek(extent[0])
        return self._file.read(extent[1])
