"""The two ways in which users walk keys: an iterator over a range, and a cursor."""

from __future__ import annotations

from typing import Any, Final, Generic, TypeVar, final

from mypy_extensions import i64

from minilsm.base.public import publish
from minilsm.base.waiting import pause
from minilsm.db.api.value_format import ValueFormat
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
        # A namespace sets `_format`, to skip what has expired, and to decode the keys and values.
        self._format: ValueFormat | None = None
        self._decodes = False
        self._reads_values = yields != KEYS
        self._skipped: i64 = 0  # expired entries
        self._started = False
        self._exhausted = False

    def __iter__(self) -> RangeIterator[_T]:
        return self

    def __next__(self) -> _T:
        scan = self._scan
        while not self._exhausted and self._advance(scan):
            if self._prefix is None or scan.key.startswith(self._prefix):
                result: Any
                form = self._format
                if form is not None and form.hides(scan.value):
                    self._skipped += 1
                    if self._skipped & 0xFFF == 0:
                        pause()
                    continue
                if form is not None and self._decodes:
                    result = self._decoded(scan, form)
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
        form = self._format
        try:
            key = as_key(name) if form is None else form.keys.encode(name)
        except (TypeError, ValueError):
            return False
        with self._rest(key) as rest:
            rest._decodes = False  # the scan may land on another key, which need not decode
            scan = rest._scan
            if next(rest, None) is None or not scan.extent()[0].version.order.equal(scan.key, key):
                return False
        if self._yields == KEYS:
            return True
        pair: Any = item
        return self._values_match(
            scan.value if form is None else form.decode(key, scan.value), pair[1]
        )

    def _values_match(self, stored: object, asked: object) -> bool:
        if isinstance(asked, str) and (self._format is None or not self._format.has_codec):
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
        if self._format is not None:
            rest._in_namespace(self._format, self._decodes)
        if self._started and self._step == NEXT and (low is None or order.compare(low, last) <= 0):
            rest._started = True
            scan.continue_from(last)
        return rest

    def _in_namespace(self, form: ValueFormat, decodes: bool) -> RangeIterator[Any]:
        self._format, self._decodes = form, decodes
        self._reads_values = self._reads_values or form.expires
        return self

    def _count_rest(self) -> int:
        count = 0
        for _ in self:
            count += 1
            if count & 0xFFF == 0:
                pause()
        return count

    def _decoded(self, scan: Scan, form: ValueFormat) -> object:
        if self._yields == VALUES:
            return form.decode(scan.key, scan.value)
        key = form.keys.decode(scan.key)
        return key if self._yields == KEYS else (key, form.decode(scan.key, scan.value))

    def _advance(self, scan: Scan) -> bool:
        if self._started:
            return scan.move(self._step, None, self._reads_values)
        found = scan.move(self._seek, self._origin, self._reads_values)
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
