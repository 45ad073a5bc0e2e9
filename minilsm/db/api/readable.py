"""The reading half of the API, which a DB, a Snapshot and a Transaction share."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Final, TypeVar, overload

from mypy_extensions import i64, mypyc_attr

from minilsm.base.keys import narrowed
from minilsm.base.public import publish
from minilsm.db.api.cursors import ITEMS, KEYS, VALUES, Cursor, RangeIterator
from minilsm.db.api.value_format import ValueFormat
from minilsm.db.arguments import Data, Flag, as_bound, as_key
from minilsm.db.read.count import count_by_summaries
from minilsm.db.read.estimate import Estimate
from minilsm.db.read.many import look_up_many
from minilsm.db.read.scan import Scan
from minilsm.db.read.store import FORKED_SHARER, Lease, SnapshotState, Store
from minilsm.db.read.view import View
from minilsm.db.sorting import sorted_positions
from minilsm.errors import StaleError
from minilsm.table.lookup import Lookup

_T = TypeVar("_T")

MISSING: Final = object()  # the default of pop(), for which None is a value like any other


@mypyc_attr(weakrefs=True)
class Readable:
    """Keys and values may be bytes-like, or str, which is stored as UTF-8. Results are bytes."""

    def __init__(self, store: Store, state: SnapshotState | None) -> None:
        self._store = store  # never replaced, except by _rejoin()
        self._snapshot: Final = state

    @overload
    def get_many(
        self, keys: Iterable[Data], default: None = None, *, fill_cache: Flag = True
    ) -> list[bytes | None]: ...

    @overload
    def get_many(
        self, keys: Iterable[Data], default: _T, *, fill_cache: Flag = True
    ) -> list[bytes | _T]: ...

    def get_many(
        self, keys: Iterable[Data], default: object = None, *, fill_cache: Flag = True
    ) -> list[Any]:
        """Return the values of `keys` as a list, in that order and all as of one moment.

        Each block is read once. Blocks that are not in memory are requested from the disk together.
        """
        check_collection_of_keys(keys)
        asked = [as_key(key) for key in keys]
        view, fills = self._view(), bool(fill_cache)
        try:
            return self._values_in(asked, default, fills, view)
        except StaleError as error:
            return self._retry_pinned(error, partial(self._values_in, asked, default, fills))

    def _values_in(self, keys: list[bytes], default: object, fills: bool, view: View) -> list[Any]:
        sequence = self._sequence(view)
        positions = sorted_positions(keys, len(keys), self._store.order)
        lookups = [Lookup(keys[it], sequence, fills) for it in positions]
        look_up_many(view, lookups)
        values = [default] * len(keys)
        for index in range(len(lookups)):
            if (value := lookups[index].value) is not None:
                values[positions[index]] = value
        return values

    def __getitem__(self, key: Data) -> bytes:
        value = self._value(key, True)
        if value is None:
            raise KeyError(key)
        return value

    def __contains__(self, key: Data) -> bool:
        return self._value(key, True, False) is not None

    def __iter__(self) -> RangeIterator[bytes]:
        return self.keys()

    def __reversed__(self) -> RangeIterator[bytes]:
        return self.keys(reverse=True)

    def __len__(self) -> int:
        return self.count()

    def __bool__(self) -> bool:
        with self.cursor() as cursor:
            return cursor.first()

    def items(
        self,
        start: Data | None = None,
        stop: Data | None = None,
        prefix: Data | None = None,
        reverse: Flag = False,
        *,
        fill_cache: Flag = True,
    ) -> RangeIterator[tuple[bytes, bytes]]:
        """Stream (key, value) for the keys in [start, stop) that begin with `prefix`.

        Writes made after this call are not seen.
        """
        return self._range(start, stop, prefix, reverse, fill_cache, ITEMS)

    def keys(
        self,
        start: Data | None = None,
        stop: Data | None = None,
        prefix: Data | None = None,
        reverse: Flag = False,
        *,
        fill_cache: Flag = True,
    ) -> RangeIterator[bytes]:
        """Stream the keys of items()."""
        return self._range(start, stop, prefix, reverse, fill_cache, KEYS)

    def values(
        self,
        start: Data | None = None,
        stop: Data | None = None,
        prefix: Data | None = None,
        reverse: Flag = False,
        *,
        fill_cache: Flag = True,
    ) -> RangeIterator[bytes]:
        """Stream the values of items()."""
        return self._range(start, stop, prefix, reverse, fill_cache, VALUES)

    def count(
        self, start: Data | None = None, stop: Data | None = None, prefix: Data | None = None
    ) -> int:
        """Return the number of keys in [start, stop) that begin with `prefix`.

        After a load or a compaction this reads little. Otherwise it may have to read every key.
        """
        return self._count(start, stop, prefix, None, False)

    def approximate_count(
        self, start: Data | None = None, stop: Data | None = None, prefix: Data | None = None
    ) -> int:
        """Return count() to within a fifth. In a large range, this reads only a sample."""
        return self._count(start, stop, prefix, None, True)

    def cursor(self, *, fill_cache: Flag = True) -> Cursor:
        """Return a Cursor, which seeks and steps both ways. Later writes are not seen."""
        scan = self._scan(None, None, fill_cache)
        return Cursor(Lease(self, self._store, scan), scan)

    def _has(self, key: bytes, form: ValueFormat) -> bool:
        """Whether a key of a namespace has a value that has not expired."""
        value = self._value(key, True, form.expires)
        return value is not None and not form.hides(value)

    def _count(
        self,
        start: Data | None,
        stop: Data | None,
        prefix: Data | None,
        form: ValueFormat | None,
        may_estimate: bool,
    ) -> int:
        """With a namespace's `form`, this leaves out what has expired."""
        with self.keys(start, stop, prefix, fill_cache=False) as keys:
            expires, scan = form is not None and form.expires, keys._scan
            count: int | None = None
            # A transaction numbers its writes in its own way, so only a scan can read its view.
            if keys._prefix is None and scan.extent()[0].beneath is None:
                if may_estimate:
                    count = Estimate(scan, expires).live_keys()
                elif not expires:
                    count = count_by_summaries(scan)
            if form is not None:
                keys._in_namespace(form, False)
            return keys._count_rest() if count is None else count

    def _usage(self, start: bytes, stop: bytes | None) -> tuple[int, int]:
        """For `minilsm ls`: about how many keys a range has, and its bytes with the memtable's."""
        with self.keys(start, stop, fill_cache=False) as keys:
            estimate = Estimate(keys._scan, False)
            count = estimate.live_keys()
            return keys._count_rest() if count is None else count, estimate.size()

    def _value(self, key: object, fill_cache: Flag, wants_value: bool = True) -> bytes | None:
        """Without `wants_value`, a result other than None only means that there is a value."""
        view, name, fills = self._view(), as_key(key), bool(fill_cache)
        try:
            return self._value_in(name, fills, wants_value, view)
        except StaleError as error:
            return self._retry_pinned(error, partial(self._value_in, name, fills, wants_value))

    def _value_in(self, key: bytes, fills: bool, wants_value: bool, view: View) -> bytes | None:
        lookup = Lookup(key, self._sequence(view), fills)
        lookup.wants_value = wants_value
        self._look_up(view, lookup)
        return lookup.value

    def _retry_pinned(self, error: StaleError, read: Callable[[View], _T]) -> _T:
        """Repeat a read with its tables pinned, so that no other process can remove them.

        With shared=True, the first attempt pins nothing, which saves two system calls.
        """
        if self._store.follower is None or self._snapshot is not None:
            raise error
        return self._store.with_view(read)

    def _look_up(self, view: View, lookup: Lookup) -> None:
        raise NotImplementedError

    def _view(self) -> View:
        state = self._snapshot
        return self._own_store().current_view() if state is None else self._store.view_at(state)

    def _own_store(self) -> Store:
        if self._store.state is FORKED_SHARER:
            self._rejoin()
        return self._store

    def _rejoin(self) -> None:
        """DB overrides this to reopen a database with shared=True in a forked child."""

    def _sequence(self, view: View) -> i64:
        return view.memtable.sequence if self._snapshot is None else self._snapshot.sequence

    def _scan(self, low: bytes | None, high: bytes | None, fill_cache: Flag) -> Scan:
        while True:  # with shared=True, a view can go out of date before the scan has pinned it
            view = self._view()
            scan = self._store.new_scan(view, self._sequence(view), low, high, bool(fill_cache))
            if scan is not None:
                return scan

    def _range(
        self,
        start: object,
        stop: object,
        prefix: object,
        reverse: Flag,
        fill_cache: Flag,
        yields: i64,
    ) -> RangeIterator[Any]:
        low, high, stem = as_bound(start), as_bound(stop), as_bound(prefix)
        if stem is not None and self._store.order.bytewise:
            low, high = narrowed(low, high, stem)
            stem = None
        scan = self._scan(low, high, fill_cache)
        origin = high if reverse else low
        return RangeIterator(
            Lease(self, self._store, scan), scan, origin, bool(reverse), yields, stem
        )


def check_collection_of_keys(keys: object) -> None:
    if isinstance(keys, str | bytes | bytearray | memoryview):
        raise TypeError("get_many takes a collection of keys; for one key, call get")


publish(Readable)
