"""Reading and then writing, with no other write in between."""

from __future__ import annotations

from typing import Any, Final, TypeVar, final, overload

from minilsm.base.public import publish
from minilsm.db.api.delete_range import require_bound
from minilsm.db.api.readable import MISSING, Readable
from minilsm.db.api.write_batch import WriteBatch
from minilsm.db.arguments import Data, Flag, as_key, as_value
from minilsm.db.memtable import MemTable
from minilsm.db.read.resource import refuse_copy
from minilsm.db.read.view import View
from minilsm.db.write.place import Place
from minilsm.db.write.turns import Turn
from minilsm.db.write.writer import Writer
from minilsm.errors import ClosedError
from minilsm.table.lookup import Lookup

_T = TypeVar("_T")


@final
class _OpenState:
    """A transaction between the start and the end of its block."""

    def __init__(self, owner: Readable, writer: Writer, sync: bool) -> None:
        self.turn: Final = Turn(writer.turns, True)  # its place in the queue of writers
        self.places: Final[list[Place]] = []  # the code that holds it
        self.batch: Final = WriteBatch(owner, writer, sync).__enter__()
        self.written: Final = MemTable(writer.store.order, 0, 0)  # the batch's writes, for reads

    def __del__(self) -> None:
        try:
            turn = self.turn
        except AttributeError:  # Ctrl-C struck before __init__ had set `turn`
            return
        turn.queue.pop(turn, None)


@final
class Transaction(Readable):
    """A group of reads and writes with no other write in between. Its reads see its own writes.

    Leaving the `with` block normally applies all the writes; leaving it by an exception drops them.
    Until then other writers wait, and other readers see none of the writes. The transaction's
    iterators and cursors see only those of its writes that were made before they were created.
    """

    def __init__(self, owner: Readable, writer: Writer, sync: bool) -> None:
        super().__init__(writer.store, None)
        self._owner: Final = owner
        self._writer: Final = writer
        self._sync: Final = sync
        self._open: _OpenState | None = None

    @overload
    def get(self, key: Data, default: None = None) -> bytes | None: ...

    @overload
    def get(self, key: Data, default: _T) -> bytes | _T: ...

    def get(self, key: Data, default: object = None) -> object:
        """Return the value of `key`, or `default` if it has none."""
        value = self._value(key, True)
        return default if value is None else value

    def put(self, key: Data, value: Data) -> None:
        """Set `key` to `value`."""
        self._add(as_key(key), as_value(value))

    def delete(self, key: Data) -> None:
        """Remove `key`, if it is there."""
        self._add(as_key(key), None)

    @overload
    def pop(self, key: Data) -> bytes: ...

    @overload
    def pop(self, key: Data, default: _T) -> bytes | _T: ...

    def pop(self, key: Data, default: object = MISSING) -> object:
        """Remove `key` and return its value, or else `default` if given."""
        value = self._value(key, True)
        if value is not None:
            self.delete(key)
        elif default is MISSING:
            raise KeyError(key)
        return default if value is None else value

    def delete_range(
        self, start: Data | None = None, stop: Data | None = None, prefix: Data | None = None
    ) -> int:
        """Remove the keys in [start, stop) that begin with `prefix`, and return how many.

        Unlike DB.delete_range, this method holds those keys in memory.
        """
        require_bound(start, stop, prefix)
        keys = list(self.keys(start, stop, prefix, fill_cache=False))
        for key in keys:
            self._add(key, None)
        return len(keys)

    def __setitem__(self, key: Data, value: Data) -> None:
        self.put(key, value)

    def __delitem__(self, key: Data) -> None:
        if key not in self:
            raise KeyError(key)
        self.delete(key)

    def __bool__(self) -> bool:
        """Always true, so that `tx or db` picks the transaction even if there are no keys."""
        return True

    def __enter__(self) -> Transaction:
        if self._open is not None:
            raise ValueError("the transaction is already in a `with` block")
        state = _OpenState(self._owner, self._writer, self._sync)
        try:
            self._writer.begin(state.turn)
            state.turn.hand_out(state.places)
            self._open = state
        except BaseException:
            state.turn.queue.pop(state.turn, None)
            state.turn.wake_next()
            raise
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        state = self._open
        if state is not None:
            try:
                self._open = None
                state.turn.allow_own_writes()
                state.batch.__exit__(kind, error, traceback)
            finally:
                state.turn.queue.pop(state.turn, None)
                self._writer.end(state.turn)
            self._writer.pay_debt()

    def __reduce__(self) -> tuple[object, ...]:
        raise refuse_copy("a transaction")

    def _require_open(self) -> _OpenState:
        state = self._open
        if state is None:
            raise ClosedError("a transaction works only inside `with db.transaction() as tx:`")
        self._writer.store.current_view()  # raises if the database is closed
        state.turn.note_use(state.places)
        return state

    def _view(self) -> View:
        return self._store.current_view().overlaid_with(self._require_open().written)

    def _value(self, key: object, fill_cache: Flag, wants_value: bool = True) -> bytes | None:
        written = self._require_open().written
        lookup = Lookup(as_key(key), written.sequence, True)
        if written.get(lookup):
            return lookup.value
        return self._owner._value(lookup.key, fill_cache, wants_value)

    def _values_in(self, keys: list[bytes], default: object, fills: bool, view: View) -> list[Any]:
        written = self._require_open().written
        lookups = [Lookup(key, written.sequence, fills) for key in keys]
        unwritten = [it for it in lookups if not written.get(it)]
        found = self._owner.get_many([it.key for it in unwritten], fill_cache=fills)
        for lookup, value in zip(unwritten, found, strict=True):
            lookup.value = value
        return [default if it.value is None else it.value for it in lookups]

    def _add(self, key: bytes, value: bytes | None) -> None:
        state = self._require_open()
        self._writer.store.view.check_comparable([key])
        state.batch._add(key, value)
        state.written.apply_one(key, len(state.written.tags) + 1, value)


publish(Transaction)
