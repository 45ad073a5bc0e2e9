"""plyvel's two iterators, on a minilsm cursor."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, Self, TypeVar

import minilsm
from minilsm.plyvel.arguments import (
    exact_bytes,
)
from minilsm.plyvel.errors import IteratorInvalidError, call, translated

_T = TypeVar("_T")


class Closing:
    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class RawIterator(Closing):
    """What raw_iterator() returns."""

    def __init__(self, cursor: minilsm.Cursor) -> None:
        self._cursor = cursor

    def valid(self) -> bool:
        return call(self._cursor.valid)

    def seek_to_first(self) -> None:
        call(self._cursor.first)

    def seek_to_last(self) -> None:
        call(self._cursor.last)

    def seek(self, target: bytes) -> None:
        call(self._cursor.seek, exact_bytes(target))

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
        return call(method)


class _Gap(Enum):
    """An Iterator stands between two keys."""

    AT_START = auto()
    BEFORE_CURSOR = auto()
    AFTER_CURSOR = auto()
    AT_STOP = auto()


_Bound = tuple[bytes | None, bool]  # a key, and whether it is in the range


class Iterator(Closing):
    """What iterator() returns. It keeps plyvel's oddities at a range's start: see the manual."""

    def __init__(
        self,
        compare: Callable[[bytes, bytes], int],
        prefix: bytes,
        cursor: minilsm.Cursor,
        low: _Bound,
        high: _Bound,
        reverse: bool,
        wanted: tuple[bool, bool],
    ) -> None:
        self._compare = compare
        self._prefix = prefix
        self._cursor = cursor
        self._low, self._low_included = low
        self._high, self._high_included = high
        self._reverse = reverse
        self._with_key, self._with_value = wanted
        self._hidden = len(prefix)
        self._gap = _Gap.AT_STOP if reverse else _Gap.AT_START

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        try:
            return self._down() if self._reverse else self._up()
        except minilsm.Error as error:
            raise translated(error) from error

    def prev(self) -> Any:
        return call(self._up if self._reverse else self._down)

    def seek_to_start(self) -> None:
        call(self._cursor.valid)
        self._gap = _Gap.AT_START

    def seek_to_stop(self) -> None:
        call(self._cursor.valid)
        self._gap = _Gap.AT_STOP

    def seek(self, target: bytes) -> None:
        target = self._prefix + exact_bytes(target)
        if self._low is not None and self._compare(target, self._low) < 0:
            target = self._low
        if self._high is not None and self._compare(target, self._high) > 0:
            target = self._high
        self._gap = _Gap.BEFORE_CURSOR if call(self._cursor.seek, target) else _Gap.AT_STOP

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
