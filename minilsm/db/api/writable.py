"""The writing half of the API."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, TypeVar, overload

from minilsm.base.public import publish
from minilsm.db.api.as_mapping import Base
from minilsm.db.api.delete_range import delete_range, require_bound
from minilsm.db.api.readable import MISSING, Readable
from minilsm.db.api.transaction import Transaction
from minilsm.db.api.write_batch import WriteBatch
from minilsm.db.arguments import Data, Flag, as_bound, as_key, as_value
from minilsm.db.read.store import OPEN, Store
from minilsm.db.write.catch_up import note_expiring_prefix
from minilsm.db.write.load import Load
from minilsm.db.write.turns import refuse_if_inside
from minilsm.db.write.writer import Writer
from minilsm.errors import ReadOnlyError

_T = TypeVar("_T")


class Writable(Base):
    """The methods of DB that write. Several threads may call them at the same time."""

    def __init__(self, store: Store, writer: Writer | None) -> None:
        super().__init__(store, None)
        self._writer = writer

    def put(self, key: Data, value: Data, sync: Flag = False) -> None:
        """Set `key` to `value`.

        Once this returns the write survives the death of the process. With sync=True it also
        survives a power cut, and so does every write before it.
        """
        self._writable().write(as_key(key), as_value(value), None, bool(sync))

    def delete(self, key: Data, sync: Flag = False) -> None:
        """Remove `key`, if it is there. `sync` is as for put()."""
        self._writable().write(as_key(key), None, None, bool(sync))

    def __setitem__(self, key: Data, value: Data) -> None:
        self.put(key, value)

    def __delitem__(self, key: Data) -> None:
        self._writable().exclusively(partial(self._delete_or_raise, key))

    def sync(self) -> None:
        """Make all that this process has written through this object survive a power cut.

        shelve calls it even if the database is read-only or closed, and then it does nothing.
        """
        if self._writer is not None and self._store.state is OPEN:
            self._writer.sync()

    def write_batch(self, sync: Flag = False) -> WriteBatch:
        """Return a WriteBatch for a `with` block: all its writes are applied, or none."""
        self._view()  # raises if the database is closed
        return WriteBatch(self, self._writable(), bool(sync))

    def load(
        self,
        pairs: Iterable[tuple[Data, Data]] | Mapping[Any, Any],
        *,
        progress: Callable[[int, int], object] | None = None,
    ) -> int:
        """Write many (key, value) pairs, all or none, and return how many there were.

        The pairs may come in any order, and if a key repeats, its last value wins. A load is much
        quicker than put(), needs little memory, and is durable when it returns. Other threads may
        read and write meanwhile; the pairs count as written at the end. progress(done, total) is
        called from time to time with numbers of pairs. `total` is 0 until the total is known.
        """
        refuse_if_inside(self._writable().turns)
        total = len(pairs) if isinstance(pairs, list | tuple | dict) else 0
        report = None if progress is None else partial(_report, progress, total)
        with Load(self._writable(), report) as load:
            for key, value in pairs_of(pairs):
                load.add(as_key(key), as_value(value))
            load.commit()
        self._writable().pay_debt()
        if progress is not None:
            progress(load.count, load.count)
        return load.count

    def transaction(self, sync: Flag = False) -> Transaction:
        """Return a Transaction for a `with` block, to read and write with no write in between."""
        self._view()  # raises if the database is closed
        return Transaction(self, self._writable(), bool(sync))

    def delete_range(
        self, start: Data | None = None, stop: Data | None = None, prefix: Data | None = None
    ) -> int:
        """Remove the keys in [start, stop) that begin with `prefix`, all or none; return how many.

        It reads them all, in bounded memory, while other writers wait.
        """
        require_bound(start, stop, prefix)
        writer = self._writable()
        return delete_range(self, writer, as_bound(start), as_bound(stop), as_bound(prefix))

    def clear(self) -> None:
        """Remove every key, all or none."""
        self.delete_range(prefix=b"")

    def update(self, /, *other: Any, **more: Data) -> None:
        """Write a mapping or (key, value) pairs as one batch. For very many, see load()."""
        # With a plain parameter `other`, the compiled method would not take other=... as a key.
        if len(other) > 1:
            raise TypeError(f"update takes at most one positional argument, not {len(other)}")
        with self.write_batch() as batch:
            for source in [*other, more]:
                for key, value in pairs_of(source):
                    batch.put(key, value)

    @overload
    def pop(self, key: Data) -> bytes: ...

    @overload
    def pop(self, key: Data, default: _T) -> bytes | _T: ...

    def pop(self, key: Data, default: object = MISSING) -> object:
        """Remove `key` and return its value, or else `default` if given. It is atomic."""
        with self.transaction() as tx:
            value = tx.pop(key, default)
        return value

    def popitem(self) -> tuple[bytes, bytes]:
        """Remove and return the first (key, value). It is atomic."""
        with self.transaction() as tx, self.cursor() as cursor:
            if not cursor.first():
                raise KeyError("the database is empty")
            item = cursor.key(), cursor.value()
            tx.delete(item[0])
        return item

    def setdefault(self, key: Data, default: Data = b"") -> bytes:
        """Return the value of `key`, first setting it to `default` if it has none. It is atomic."""
        with self.transaction() as tx:
            if key not in tx:
                tx.put(key, default)
            value = tx[key]
        return value

    def _delete_or_raise(self, key: Data) -> None:
        if key not in self:
            raise KeyError(key)
        self.delete(key)

    def _writable(self) -> Writer:
        store = self._own_store()
        if self._writer is None:
            store.current_view()  # if the database is closed, raise that error instead
            raise ReadOnlyError("the database was opened with read_only=True")
        return self._writer

    def _add_expiring_prefix(self, prefix: bytes) -> None:
        """Let compactions drop what has expired under `prefix`."""
        if self._own_store().expiring.add(prefix) and self._writer is not None:
            note_expiring_prefix(self._writer)


def _report(progress: Callable[[int, int], object], total: int, count: int) -> None:
    progress(count, total)


def pairs_of(source: Any) -> Iterable[Any]:
    """Return the (key, value) pairs of anything that dict() accepts."""
    if isinstance(source, Mapping | Readable):
        return source.items()
    pairs: Iterable[Any] = source
    return ((key, source[key]) for key in source.keys()) if hasattr(source, "keys") else pairs


publish(Writable)
