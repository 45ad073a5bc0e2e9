"""A Namespace: the keys under one prefix, with typed keys, and values that may expire.

It is a thin layer: each method translates its arguments, and calls the bytes API of its *target*.
The target is the database, or the transaction, batch or snapshot that was given to within().
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, Generic, Protocol, Self, TypeAlias, TypeVar, overload

from minilsm.base import expiry
from minilsm.base.public import publish
from minilsm.db.api.cursors import RangeIterator
from minilsm.db.api.delete_range import require_bound
from minilsm.db.api.key_types import KeyFormat, Range
from minilsm.db.api.number_bounds import NumberBounds
from minilsm.db.api.readable import MISSING, Readable, check_collection_of_keys
from minilsm.db.api.snapshot import Snapshot
from minilsm.db.api.split import cuts_at_keys, ranges_between
from minilsm.db.api.transaction import Transaction
from minilsm.db.api.value_format import ValueFormat
from minilsm.db.api.writable import Writable, pairs_of
from minilsm.db.api.write_batch import WriteBatch
from minilsm.db.arguments import Data, as_key
from minilsm.errors import ReadOnlyError

# Namespace[K, V] returns keys of type K and values of type V. It may accept more than it returns,
# such as str where it returns bytes. _KIn and _VIn are the key and value types that it accepts.
if TYPE_CHECKING:
    from datetime import timedelta

    import typing_extensions
    from _typeshed import SupportsKeysAndGetItem

    _K = typing_extensions.TypeVar("_K", default=Any)
    _V = typing_extensions.TypeVar("_V", default=Any)
    _KIn = typing_extensions.TypeVar("_KIn", default=_K, contravariant=True)
    _VIn = typing_extensions.TypeVar("_VIn", default=_V, contravariant=True)
else:  # before Python 3.13, a TypeVar takes no default
    _K, _V, _KIn, _VIn = map(TypeVar, ("_K", "_V", "_KIn", "_VIn"))
_T = TypeVar("_T")
_Loaded = TypeVar("_Loaded", covariant=True)
_Dumped = TypeVar("_Dumped", contravariant=True)

Ttl: TypeAlias = "float | timedelta | None"

_MOST_CLEARED = 1 << 16  # expired entries that one popitem() deletes, to bound its memory


class Codec(Protocol[_Loaded, _Dumped]):
    def dumps(self, value: _Dumped, /) -> Data: ...

    def loads(self, data: bytes, /) -> _Loaded: ...


class Namespace(MutableMapping[_K, _V], Generic[_K, _V, _KIn, _VIn]):
    """A mapping of the keys that begin with a prefix.

    Keys are given and returned without the prefix, as values of the namespace's key_type. So are
    the bounds of ranges. The methods work like those of DB, and are just as atomic. In a
    namespace with a ttl, they all act as if the entries that have expired were not there.
    """

    def __init__(
        self,
        db: Writable,
        prefix: Data,
        codec: Codec[Any, Any] | None,
        key_type: type = bytes,
        ttl: Ttl = None,
    ) -> None:
        if codec is not None and not (hasattr(codec, "dumps") and hasattr(codec, "loads")):
            raise TypeError("a codec has dumps and loads, as the modules json and pickle do")
        self._db = db
        self._target: Writable | Transaction | WriteBatch | Snapshot = db
        self._keys = KeyFormat(as_key(prefix), key_type)
        dumps, loads = (None, None) if codec is None else (codec.dumps, codec.loads)
        self._values = ValueFormat(self._keys, dumps, loads, ttl)
        self._bounds = NumberBounds(self._values)
        if self._keys.is_packed and not db._store.order.bytewise:
            raise ValueError("int and tuple keys need the default order, and not a comparator")
        self._tell_engine()

    def within(self, target: Transaction | WriteBatch | Snapshot | Writable) -> Self:
        """Return a view of this namespace that works through a transaction, a batch or a snapshot.

            with db.transaction() as tx:
                counts.within(tx)["visits"] += 1

        A batch can only write, and a snapshot can only read.
        """
        if not isinstance(target, Transaction | WriteBatch | Snapshot | Writable):
            kind = type(target).__name__
            raise TypeError(f"within takes a transaction, a batch or a snapshot, not {kind}")
        if (target if isinstance(target, Writable) else target._owner) is not self._db:
            raise ValueError(f"that {type(target).__name__} is not of this namespace's DB object")
        other = object.__new__(type(self))
        vars(other).update(vars(self), _target=target)
        return other

    def __getitem__(self, key: _K | _KIn) -> _V:
        value: Any = self.get(key, MISSING)
        if value is MISSING:
            raise KeyError(key)
        return value  # type: ignore[no-any-return]

    def __setitem__(self, key: _K | _KIn, value: _V | _VIn) -> None:
        self.put(key, value)

    def __delitem__(self, key: _K | _KIn) -> None:
        if isinstance(self._target, WriteBatch):  # which cannot tell whether the key is there
            return self.delete(key)
        stored = self._keys.encode(key)
        with self._transaction() as tx:
            is_live = tx._has(stored, self._values)
            if is_live or stored in tx:
                tx.delete(stored)
        if not is_live:
            raise KeyError(key)

    def __contains__(self, key: object) -> bool:
        return self._reader()._has(self._keys.encode(key), self._values)

    def __iter__(self) -> Iterator[_K]:
        return self.keys()

    def __reversed__(self) -> Iterator[_K]:
        return self.keys(reverse=True)

    def __len__(self) -> int:
        return self.count()

    def __bool__(self) -> bool:
        with (
            self._reader().keys(prefix=self._keys.prefix)._in_namespace(self._values, False) as keys
        ):
            return next(keys, None) is not None

    def __repr__(self) -> str:
        return f"<minilsm.Namespace {self._keys.prefix!r} of {self._target!r}>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_prefix" in state:  # pickled by release 0.2.0
            state.update(_target=state["_db"], _keys=KeyFormat(state.pop("_prefix"), bytes))
        if "_dumps" in state:  # pickled by release 0.3.0 or earlier
            codec = state.pop("_dumps"), state.pop("_loads")
            dumps, loads = (None, None) if codec[0] is _same else codec
            values = ValueFormat(state["_keys"], dumps, loads, None)
            state.update(_values=values, _bounds=NumberBounds(values))
        vars(self).update(state)
        self._tell_engine()

    @overload
    def get(self, key: _K | _KIn, default: None = None) -> _V | None: ...

    @overload
    def get(self, key: _K | _KIn, default: _V) -> _V: ...

    @overload
    def get(self, key: _K | _KIn, default: _T) -> _V | _T: ...

    def get(self, key: _K | _KIn, default: object = None) -> object:
        """Return the value of `key`, or `default` if it has none."""
        stored = self._keys.encode(key)
        return self._values.found(stored, self._reader()._value(stored, True), default)

    @overload
    def get_many(self, keys: Iterable[_K | _KIn], default: None = None) -> list[_V | None]: ...

    @overload
    def get_many(self, keys: Iterable[_K | _KIn], default: _T) -> list[_V | _T]: ...

    def get_many(self, keys: Iterable[_K | _KIn], default: object = None) -> list[Any]:
        """Return the values of `keys` as a list, in that order and all as of one moment."""
        check_collection_of_keys(keys)
        stored = list(map(self._keys.encode, keys))
        found = zip(stored, self._reader().get_many(stored), strict=True)
        return [self._values.found(key, data, default) for key, data in found]

    def time_left(self, key: _K | _KIn) -> float:
        """Return the seconds until `key` expires, or math.inf. Raise KeyError if it is missing."""
        self._values.require_expiry("time_left")
        if (data := self._reader()._value(self._keys.encode(key), True)) is not None:
            if (deadline := expiry.deadline_of(data)) == expiry.NEVER:
                return math.inf
            if (left := deadline - expiry.now()) > 0:
                return left / 1000
        raise KeyError(key)

    def put(self, key: _K | _KIn, value: _V | _VIn, sync: bool = False, ttl: Ttl = None) -> None:
        """Set `key` to `value`. A `ttl` replaces the namespace's own, and math.inf means never."""
        stored = self._keys.encode(key)
        if sync:
            self._database("sync=True").put(stored, self._values.encode(stored, value, ttl), True)
        else:
            self._writer().put(stored, self._values.encode(stored, value, ttl))

    def delete(self, key: _K | _KIn, sync: bool = False) -> None:
        """Remove `key`, if it is there."""
        if sync:
            self._database("sync=True").delete(self._keys.encode(key), True)
        else:
            self._writer().delete(self._keys.encode(key))

    def keys(  # type: ignore[override]
        self,
        start: _K | _KIn | None = None,
        stop: _K | _KIn | None = None,
        prefix: _K | _KIn | None = None,
        reverse: bool = False,
    ) -> RangeIterator[_K]:
        """Stream the keys in [start, stop) that begin with `prefix`.

        The prefix of a tuple is a shorter tuple, which matches whole elements.
        """
        keys = self._reader().keys(*self._range(start, stop, prefix), reverse)
        return keys._in_namespace(self._values, True)

    def values(  # type: ignore[override]
        self,
        start: _K | _KIn | None = None,
        stop: _K | _KIn | None = None,
        prefix: _K | _KIn | None = None,
        reverse: bool = False,
    ) -> RangeIterator[_V]:
        """Stream the values of keys()."""
        values = self._reader().values(*self._range(start, stop, prefix), reverse)
        return values._in_namespace(self._values, True)

    def items(  # type: ignore[override]
        self,
        start: _K | _KIn | None = None,
        stop: _K | _KIn | None = None,
        prefix: _K | _KIn | None = None,
        reverse: bool = False,
    ) -> RangeIterator[tuple[_K, _V]]:
        """Stream (key, value) for keys()."""
        items = self._reader().items(*self._range(start, stop, prefix), reverse)
        return items._in_namespace(self._values, True)

    def count(
        self,
        start: _K | _KIn | None = None,
        stop: _K | _KIn | None = None,
        prefix: _K | _KIn | None = None,
    ) -> int:
        """Return the number of keys in [start, stop) that begin with `prefix`."""
        return self._reader()._count(*self._range(start, stop, prefix), self._values, False)

    def approximate_count(
        self,
        start: _K | _KIn | None = None,
        stop: _K | _KIn | None = None,
        prefix: _K | _KIn | None = None,
    ) -> int:
        """Return count() to within a fifth. In a large range, this reads only a sample."""
        return self._reader()._count(*self._range(start, stop, prefix), self._values, True)

    def approximate_size(
        self,
        start: _K | _KIn | None = None,
        stop: _K | _KIn | None = None,
        prefix: _K | _KIn | None = None,
    ) -> int:
        """Return about how many bytes of tables hold the range. The memtable is left out."""
        from minilsm.db.api.stats import approximate_size

        return approximate_size(self._db._own_store(), *self._keys.range(start, stop, prefix))

    def delete_range(
        self,
        start: _K | _KIn | None = None,
        stop: _K | _KIn | None = None,
        prefix: _K | _KIn | None = None,
    ) -> int:
        """Remove the keys in [start, stop) that begin with `prefix`, all or none; return how many.

        At least one of the three arguments must be given. With tuple keys, a bound is refused if
        it has an int where a key has a float, or the other way round.
        """
        target = self._reader_and_writer()
        require_bound(start, stop, prefix)
        stored = self._keys.range(start, stop, prefix)

        def check_and_delete() -> int:
            self._bounds.refuse_mismatch(target, start, stop, prefix)
            live = target._count(*stored, self._values, False) if self._values.expires else None
            deleted = target.delete_range(*stored)
            return deleted if live is None else live

        if isinstance(target, Transaction):
            return check_and_delete()
        return target._writable().exclusively(check_and_delete)

    def clear(self) -> None:
        """Remove every key, all or none."""
        self._reader_and_writer().delete_range(prefix=self._keys.prefix)

    def update(
        self,
        other: SupportsKeysAndGetItem[Any, _V | _VIn] | Iterable[tuple[_K | _KIn, _V | _VIn]] = (),
        /,
        **more: _V | _VIn,
    ) -> None:
        """Write a mapping or (key, value) pairs, all or none."""
        writer = self._writer()
        pairs = (pair for source in (other, more) for pair in self._encoded(source))
        if isinstance(writer, Writable):
            return writer.update(pairs)
        checked = list(pairs)  # a bad pair is found before any is written
        self._db._store.view.check_comparable([key for key, _ in checked])
        for key, value in checked:
            writer.put(key, value)

    def load(
        self,
        pairs: Mapping[Any, _V | _VIn] | Iterable[tuple[_K | _KIn, _V | _VIn]],
        *,
        progress: Callable[[int, int], object] | None = None,
    ) -> int:
        """Write very many (key, value) pairs, all or none, and return how many. See DB.load."""
        return self._database("load").load(self._encoded(pairs), progress=progress)

    def split(self, n: int) -> list[tuple[_K | None, _K | None]]:
        """Return up to `n` ranges (start, stop) of about equal bytes, which cover every key."""
        cuts = cuts_at_keys(self._reader(), n, self._values)
        return ranges_between([self._keys.decode(it) for it in cuts])

    @overload
    def pop(self, key: _K | _KIn) -> _V: ...

    @overload
    def pop(self, key: _K | _KIn, default: _V) -> _V: ...

    @overload
    def pop(self, key: _K | _KIn, default: _T) -> _V | _T: ...

    def pop(self, key: _K | _KIn, default: object = MISSING) -> object:
        """Remove `key` and return its value. If it has none, return `default` or raise KeyError."""
        stored = self._keys.encode(key)
        with self._transaction() as tx:
            data = tx.get(stored)
            # Decode first, so that the key stays if decoding fails.
            value = self._values.found(stored, data, default)
            if data is not None:  # even if it has expired, since the clock may be set back
                tx.delete(stored)
        if value is MISSING:
            raise KeyError(key)
        return value

    def popitem(self) -> tuple[_K, _V]:
        """Remove and return the first (key, value)."""
        with self._transaction() as tx, tx.items(prefix=self._keys.prefix) as items:
            for passed, (stored, data) in enumerate(items):
                if not self._values.hides(data):
                    item = self._keys.decode(stored), self._values.decode(stored, data)
                    tx.delete(stored)
                    return item
                if passed < _MOST_CLEARED:  # or else every later call would read the entry again
                    tx.delete(stored)
        raise KeyError("the namespace is empty")

    def setdefault(self, key: _K | _KIn, default: _V | _VIn | None = None) -> _V:
        """Return the value of `key`, first setting it to `default` if it has none.

        Without a codec, the default is b"".
        """
        stored = self._keys.encode(key)
        with self._transaction() as tx:
            if (data := tx.get(stored)) is None or self._values.hides(data):
                is_empty = default is None and not self._values.has_codec
                data = self._values.encode(stored, b"" if is_empty else default, None)
                tx.put(stored, data)
            value: _V = self._values.decode(stored, data)
            return value

    def _tell_engine(self) -> None:
        if self._values.expires:
            self._db._add_expiring_prefix(self._keys.prefix)

    def _range(self, start: object, stop: object, prefix: object) -> Range:
        stored = self._keys.range(start, stop, prefix)
        self._bounds.warn_of_mismatch(self._reader(), start, stop, prefix)
        return stored

    def _encoded(self, source: object) -> Iterator[tuple[bytes, bytes]]:
        for key, value in pairs_of(source):
            stored = as_key(self._keys.encode(key))
            yield stored, self._values.encode(stored, value, None)

    # Each of these returns the target, or raises if the target cannot be used in that way.

    def _reader(self) -> Readable:
        if type(self._target) is WriteBatch:
            raise TypeError("a batch cannot read; for that, use within(tx) in a transaction")
        return self._target

    def _writer(self) -> Writable | Transaction | WriteBatch:
        if type(self._target) is Snapshot:
            raise ReadOnlyError("a snapshot cannot write")
        return self._target

    def _reader_and_writer(self) -> Writable | Transaction:
        writer = self._writer()
        if isinstance(writer, WriteBatch):
            raise TypeError("this call has to read, which a batch cannot; use a transaction")
        return writer

    def _transaction(self) -> AbstractContextManager[Transaction]:
        """The transaction that this namespace is within, or else a new one."""
        target = self._reader_and_writer()
        return nullcontext(target) if isinstance(target, Transaction) else target.transaction()

    def _database(self, feature: str) -> Writable:
        writer = self._writer()
        if not isinstance(writer, Writable):
            raise TypeError(
                f"{feature} does not work within a transaction or a batch, which is written at "
                "the end of its block; there, use put or update, and give sync=True to the block"
            )
        return writer


def _same(value: Any) -> Any:
    """The pickles of earlier releases name this function if the namespace has no codec."""
    return value


publish(Namespace)
