"""plyvel's two iterators, on a minilsm cursor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final, Self, TypeVar

from minilsm import Cursor, Error
from minilsm.base.keys import compare_slice
from minilsm.plyvel.arguments import exact_bytes
from minilsm.plyvel.errors import IteratorInvalidError, call, translated

_T = TypeVar("_T")
Compare = Callable[[bytes, bytes], Any]


class RawIterator:
    """What raw_iterator() returns."""

    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor

    def valid(self) -> bool:
        return call(self._cursor.valid)

    def seek_to_first(self) -> None:
        call(self._cursor.first)

    def seek_to_last(self) -> None:
        call(self._cursor.last)

    def seek(self, target: object) -> None:
        call(self._cursor.seek, exact_bytes(target))

    def next(self) -> None:
        self._call_if_valid(self._cursor.next)

    def prev(self) -> None:
        self._call_if_valid(self._cursor.prev)

    def key(self) -> bytes:
        return self._call_if_valid(self._cursor.key)

    def value(self) -> bytes:
        return self._call_if_valid(self._cursor.value)

    def item(self) -> tuple[bytes, bytes]:
        return self.key(), self.value()

    def close(self) -> None:
        self._cursor.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _call_if_valid(self, method: Callable[[], _T]) -> _T:
        if not self.valid():
            raise IteratorInvalidError
        return call(method)


# An Iterator's position is between two keys: at an end of its range, or just before or just after
# the key that its cursor is on.
_AT_START: Final = 0
_BEFORE_CURSOR: Final = 1
_AFTER_CURSOR: Final = 2
_AT_STOP: Final = 3

_Bound = tuple[bytes | None, bool]  # a key, and whether it is in the range


class Iterator:
    """What iterator() returns. It copies plyvel's oddities, listed in docs/plyvel.md."""

    def __init__(
        self,
        compare: Compare | None,
        prefix: bytes,
        cursor: Cursor,
        low: _Bound,
        high: _Bound,
        reverse: bool,
        wanted: tuple[bool, bool],
        only: bytes = b"",
    ) -> None:
        self._filter_prefix = only  # in an IndexedDB, keys without this prefix are skipped
        self._passed_filter = True  # whether the entry last read has that prefix
        self._comparator = compare
        self._prefix = prefix  # a PrefixedDB's prefix, which is cut from the keys that are returned
        self._cursor = cursor
        self._low, self._low_included = low
        self._high, self._high_included = high
        self._reverse = reverse
        self._with_key, self._with_value = wanted
        self._prefix_size = len(prefix)
        self._position: int = _AT_STOP if reverse else _AT_START

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        try:
            return self._step(self._reverse)
        except Error as error:
            raise translated(error) from error

    def prev(self) -> Any:
        return call(self._step, not self._reverse)

    def seek_to_start(self) -> None:
        call(self._cursor.valid)
        self._position = _AT_START

    def seek_to_stop(self) -> None:
        call(self._cursor.valid)
        self._position = _AT_STOP

    def seek(self, target: object) -> None:
        key = self._prefix + exact_bytes(target)
        try:
            if self._low is not None and self._compare(key, self._low) < 0:
                key = self._low
            if self._high is not None and self._compare(key, self._high) > 0:
                key = self._high
            self._position = _BEFORE_CURSOR if self._cursor.seek(key) else _AT_STOP
        except Error as error:
            raise translated(error) from error

    def close(self) -> None:
        self._cursor.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _compare(self, a: bytes, b: bytes) -> int:
        if self._comparator is None:
            return compare_slice(a, 0, len(a), b)
        order = self._comparator(a, b)
        return -1 if order < 0 else 1 if order > 0 else 0

    def _step(self, backwards: bool) -> Any:
        while True:
            entry = self._backward() if backwards else self._forward()
            if self._passed_filter:
                return entry

    def _entry(self) -> Any:
        key, value = self._cursor.key(), self._cursor.value() if self._with_value else None
        if self._filter_prefix:
            self._passed_filter = key.startswith(self._filter_prefix)
        if self._prefix_size:
            key = key[self._prefix_size :]
        if self._with_key:
            return (key, value) if self._with_value else key
        return value if self._with_value else None

    def _is_below(self, included: bool) -> bool:
        if self._low is None:
            return False
        order = self._compare(self._cursor.key(), self._low)
        return order < 0 or (order == 0 and not included)

    def _is_above(self) -> bool:
        if self._high is None:
            return False
        order = self._compare(self._cursor.key(), self._high)
        return order > 0 or (order == 0 and not self._high_included)

    def _forward(self) -> Any:
        cursor, position = self._cursor, self._position
        if position == _AFTER_CURSOR:
            found = cursor.next()
        elif position == _AT_START:
            found = cursor.first() if self._low is None else cursor.seek(self._low)
            if not found or (self._is_below(self._low_included) and not cursor.next()):
                raise StopIteration
        else:
            found = cursor.valid() and position == _BEFORE_CURSOR
        if not found or self._is_above():
            self._position = _AT_STOP
            raise StopIteration
        self._position = _AFTER_CURSOR
        return self._entry()

    def _backward(self) -> Any:
        cursor, position = self._cursor, self._position
        cursor.valid()  # raises if the cursor is closed
        if position == _AT_STOP:
            if self._high is not None and cursor.seek(self._high):
                found = not self._is_above() or cursor.prev()
            else:
                found = cursor.last()
            if not found or self._is_below(included=False):
                raise StopIteration
        elif position == _AT_START or (position == _BEFORE_CURSOR and not cursor.prev()):
            self._position = _AT_START
            raise StopIteration
        if self._with_key and len(cursor.key()) < self._prefix_size and not self._filter_prefix:
            self._position = _AT_START  # plyvel raises SystemError here
            raise StopIteration
        entry = self._entry()
        inside = cursor.prev() and not self._is_below(self._low_included)
        self._position = _AFTER_CURSOR if inside else _AT_START
        return entry
