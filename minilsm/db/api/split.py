"""Cutting the keys into ranges of about equal bytes, from the tables' indexes and the memtables."""

from __future__ import annotations

from functools import partial
from typing import Final, TypeVar

from mypy_extensions import i64

from minilsm.db.api.readable import Readable
from minilsm.db.api.value_format import ValueFormat
from minilsm.db.read.view import View
from minilsm.table.reader import Table

_K = TypeVar("_K")

_PIECES_PER_PART: Final = 32

Piece = tuple[bytes, int]  # the key at which some of the data starts, and its size in bytes
Range = tuple[bytes | None, bytes | None]


def split(view: View, parts: int) -> list[Range]:
    return ranges_between(_cuts(view, view.memtable.sequence, parts, b""))


def cuts_at_keys(reader: Readable, parts: int, form: ValueFormat) -> list[bytes]:
    """Where to cut the keys of a namespace. Each cut is a key that `reader` has.

    _cuts() may return the shortened keys of a table's index, which a namespace could not decode.
    """
    prefix = form.keys.prefix
    first = next(reader.keys(prefix=prefix)._in_namespace(form, False), None)
    keys: list[bytes] = []
    # Use a single cursor. Otherwise a write could put the cuts out of order.
    with reader.cursor() as cursor:
        view, sequence, _, _ = cursor._scan.extent()
        for cut in _cuts(view, sequence, parts, prefix):
            is_found = cursor.seek(cut)
            while is_found and form.expires and form.hides(cursor.value()):
                is_found = cursor.next() and cursor.key().startswith(prefix)
            if is_found:
                keys.append(cursor.key())
    return [key for key in dict.fromkeys(keys) if key.startswith(prefix) and key != first]


def ranges_between(cuts: list[_K]) -> list[tuple[_K | None, _K | None]]:
    return list(zip([None, *cuts], [*cuts, None], strict=True))


def _cuts(view: View, sequence: i64, parts: int, prefix: bytes) -> list[bytes]:
    if parts < 1:
        raise ValueError(f"n must be at least 1, not {parts}")
    order = view.version.order
    files = [
        (level, file)
        for level, files in enumerate(view.version.levels)
        for file in files
        if not order.bytewise or file.smallest[: len(prefix)] <= prefix <= file.largest
    ]
    pieces = _memory_pieces(view, sequence)
    small = sum([file.size for _, file in files]) // (parts * _PIECES_PER_PART)
    for level, file in files:
        # For a small table one piece is precise enough, so skip that table's index.
        if level > 0 and file.size <= small:
            pieces.append((file.smallest, int(file.size)))
        else:
            pieces += view.tables.with_table(file, partial(_table_pieces, file.smallest))
    pieces = [it for it in pieces if it[0].startswith(prefix)]
    rank = order.sort_key()
    pieces.sort(key=lambda it: rank(it[0]))
    total = sum([size for _, size in pieces])
    cuts: list[bytes] = []
    passed = 0
    for key, size in pieces:
        if len(cuts) + 1 < parts and passed * parts >= (len(cuts) + 1) * total:
            if order.compare(cuts[-1] if cuts else pieces[0][0], key) < 0:
                cuts.append(key)
        passed += size
    return cuts


def _memory_pieces(view: View, sequence: i64) -> list[Piece]:
    pieces = [] if view.beneath is None else _memory_pieces(view.beneath, view.sequence_beneath)
    for memtable in (view.memtable, view.immutable):
        if memtable is not None:
            for i in range(len(memtable.tags)):
                key, value = memtable.keys[i], memtable.values[i]
                if value is not None and memtable.tags[i] >> 8 <= sequence:
                    pieces.append((key, len(key) + len(value)))
    return pieces


def _table_pieces(smallest: bytes, table: Table) -> list[Piece]:
    pieces: list[Piece] = []
    start = smallest
    for key, _, size in table.index.listed():
        pieces.append((start, size))
        start = key
    return pieces
