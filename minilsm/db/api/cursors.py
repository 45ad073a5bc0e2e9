"""The two ways in which users walk keys: an iterator over a range, and a cursor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final, Generic, TypeVar, final

from mypy_extensions import i64

from minilsm.base.public import publish
from minilsm.db.api.key_types import KeyFormat
from minilsm.db.arguments import Data, as_key
from minilsm.db.read.resource import refuse_copy
from minilsm.db.read.scan import NEXT, PREV, SEEK, SEEK_BEFORE, Scan
from minilsm.db.read.store import Lease

_T = TypeVar("_T")

KEYS: Final = 0
VALUES: Final = 1
ITEMS: Final = 2


@final
class RangeIterator(Generic[_T]):
    """Streams a range as it was when the iterator was made.

    `x in iterator` searches the remaining items without consuming them. The iterator holds files
    and cached blocks until it is exhausted, closed or collected.
    """

    def __init__(
        self,
        lease: Lease,
        scan: Scan,
        origin: bytes | None,
        reverse: bool,
        yields: i64,
        prefix: bytes | None,
    ) -> None:
        self._lease: Final = lease
        self._scan: Final = scan
        self._origin: Final = origin  # the bound at which the iteration starts
        self._seek: Final[i64] = SEEK_BEFORE if reverse else SEEK
        self._step: Final[i64] = PREV if reverse else NEXT
        self._yields: Final = yields
        self._prefix: Final = prefix  # a filter, for a comparator that may scatter a prefix's keys
        # A namespace sets these two, to decode the keys and the values.
        self._keys: KeyFormat | None = None
        self._loads: Callable[[bytes], Any] = bytes
        self._started = False
        self._exhausted = False

    def __iter__(self) -> RangeIterator[_T]:
        return self

    def __next__(self) -> _T:
        scan = self._scan
        while not self._exhausted and self._advance(scan):
            if self._prefix is None or scan.key.startswith(self._prefix):
                result: Any
                if self._keys is not None:
                    result = self._decoded(scan, self._keys)
                elif self._yields == ITEMS:
                    result = (scan.key, scan.value)
                else:
                    result = scan.key if self._yields == KEYS else scan.value
                item: _T = result
                return item
        self._exhausted = True
        self.close()
        raise StopIteration

    def __contains__(self, item: object) -> bool:
        if self._exhausted:
            return False
        if self._yields == VALUES:
            with self._rest(None) as values:
                return any(self._values_match(it, item) for it in values)
        name: object = item
        if self._yields == ITEMS:
            if not isinstance(item, tuple) or len(item) != 2:
                return False
            name = item[0]
        try:
            key = as_key(name) if self._keys is None else self._keys.encode(name)
        except (TypeError, ValueError):
            return False
        with self._rest(key) as rest:
            rest._keys = None  # the scan may land on another key, which need not decode
            scan = rest._scan
            if next(rest, None) is None or not scan.extent()[0].version.order.equal(scan.key, key):
                return False
        pair: Any = item
        return self._yields == KEYS or self._values_match(self._loads(scan.value), pair[1])

    def _values_match(self, stored: object, asked: object) -> bool:
        if isinstance(asked, str) and self._loads is bytes:
            asked = asked.encode(errors="surrogatepass")
        return bool(stored == asked)

    def _rest(self, start: bytes | None) -> RangeIterator[_T]:
        """Return a new, ascending iterator over this one's remaining items from `start` on."""
        view, sequence, low, high = self._scan.extent()
        order, last = view.version.order, self._scan.key
        if self._started and self._step == PREV:
            high = last
        if start is not None and (low is None or order.compare(start, low) > 0):
            low = start
        lease, scan = self._lease.another_scan(view, sequence, low, high)
        rest: RangeIterator[_T] = RangeIterator(lease, scan, low, False, self._yields, self._prefix)
        rest._keys, rest._loads = self._keys, self._loads
        if self._started and self._step == NEXT and (low is None or order.compare(low, last) <= 0):
            rest._started = True
            scan.continue_from(last)
        return rest

    def _decoding(self, keys: KeyFormat, loads: Callable[[bytes], Any]) -> RangeIterator[Any]:
        self._keys, self._loads = keys, loads
        return self

    def _decoded(self, scan: Scan, keys: KeyFormat) -> object:
        if self._yields == VALUES:
            return self._loads(scan.value)
        key = keys.decode(scan.key)
        return key if self._yields == KEYS else (key, self._loads(scan.value))

    def _advance(self, scan: Scan) -> bool:
        if self._started:
            return scan.move(self._step, None, self._yields != KEYS)
        found = scan.move(self._seek, self._origin, self._yields != KEYS)
        self._started = True
        return found

    def close(self) -> None:
        """Release what the iterator holds."""
        self._lease.end()

    def __enter__(self) -> RangeIterator[_T]:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[object, ...]:
        raise refuse_copy("an iterator or cursor")


@final
class Cursor:
    """A position in the keys as they were when the cursor was made.

    A new cursor stands on no key. Each move returns whether the cursor then stands on one, as
    valid() does. The cursor holds files and cached blocks until it is closed or collected.
    """

    def __init__(self, lease: Lease, scan: Scan) -> None:
        self._lease: Final = lease
        self._scan: Final = scan

    def seek(self, key: Data) -> bool:
        """Go to the first key at or after `key`."""
        return self._scan.move(SEEK, as_key(key), False)

    def first(self) -> bool:
        """Go to the first key."""
        return self._scan.move(SEEK, None, False)

    def last(self) -> bool:
        """Go to the last key."""
        return self._scan.move(SEEK_BEFORE, None, False)

    def next(self) -> bool:
        """Go to the following key. Raises ValueError unless valid()."""
        return self._valid_scan().move(NEXT, None, False)

    def prev(self) -> bool:
        """Go to the preceding key. Raises ValueError unless valid()."""
        return self._valid_scan().move(PREV, None, False)

    def valid(self) -> bool:
        """Whether the cursor stands on a key."""
        self._scan.check_open()
        return self._scan.valid

    def key(self) -> bytes:
        """The current key. Raises ValueError unless valid()."""
        return self._valid_scan().key

    def value(self) -> bytes:
        """The current value. Raises ValueError unless valid()."""
        return self._valid_scan().read_value()

    def close(self) -> None:
        """Release what the cursor holds."""
        self._lease.end()

    def __enter__(self) -> Cursor:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[object, ...]:
        raise refuse_copy("an iterator or cursor")

    def _valid_scan(self) -> Scan:
        if not self.valid():
            raise ValueError("the cursor stands on no key: call first(), last() or seek()")
        return self._scan


publish(Cursor, RangeIterator)
