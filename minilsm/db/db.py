"""DB, the facade: it checks arguments and hands each call to the module that does the work."""

from __future__ import annotations

import math
import os
from abc import ABCMeta
from collections.abc import Callable, MutableMapping
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any, SupportsIndex, TypeVar, Unpack, final, overload

from minilsm.base.build import announce_if_interpreted, resolve_lazy_imports
from minilsm.base.public import publish
from minilsm.db.api.namespace import Codec, Namespace, Ttl
from minilsm.db.api.snapshot import Snapshot
from minilsm.db.api.split import split
from minilsm.db.api.writable import Writable
from minilsm.db.arguments import Data, Flag, as_bound, as_key
from minilsm.db.filenames import Directory
from minilsm.db.lifecycle.lifecycle import Lifecycle
from minilsm.db.lifecycle.opening import open_for_reading, open_for_writing
from minilsm.db.lifecycle.refresh import Refresher
from minilsm.db.options import OpenOptions, Options
from minilsm.db.read.store import FORKED_SHARER, OPEN, Store
from minilsm.db.read.view import View
from minilsm.db.sharing.holder import lock_holder
from minilsm.db.sharing.joining import join
from minilsm.db.write.turns import Wait, in_line
from minilsm.table.lookup import Lookup

# These are imported by the methods that use them, to keep a short program's start quick.
if TYPE_CHECKING:
    from minilsm.db.api.stats import Stats
    from minilsm.db.read.explain import Explanation

_T = TypeVar("_T")
_In = TypeVar("_In")
_K = TypeVar("_K", str, tuple[Any, ...])


@final
class DB(Writable):
    """An ordered map from bytes to bytes, kept in a directory in LevelDB's format.

        with DB.open("data") as db:
            db.put(b"key", b"value")
            db.get(b"key")

    Keys and values may be bytes-like, or str, which is stored as UTF-8. Threads may share a DB.
    It is a MutableMapping, though equal only to itself. For the cost of len(db), see count().
    """

    # These have defaults because __del__ runs even if __init__ raised.
    _lifecycle: Lifecycle | None = None
    _refresher: Refresher | None = None

    def __init__(self, *parts: Any, **wrong: object) -> None:
        # Any arguments are accepted, so that DB(path, option=...) gets this helpful error.
        if not parts or not isinstance(parts[0], Store):
            raise TypeError("a database is opened with DB.open(path)")
        store, writer, self._refresher = parts
        super().__init__(store, writer)
        self._lifecycle = Lifecycle(store, writer)

    @staticmethod
    def open(path: str | os.PathLike[str], **options: Unpack[OpenOptions]) -> DB:
        """Open the database in the directory `path`.

        Options, with their defaults; a size may also be a string such as "64MiB":

            create_if_missing=True      error_if_exists=False
            read_only=False             take no lock, change nothing; see refresh()
            shared=False                True lets any number of processes read and write
            lock_timeout=0              seconds to wait for another writer to close
            write_timeout=None          seconds that a write waits for another's transaction,
                                        before it raises LockedError; None is no limit
            write_buffer_size           of the memtable; unless it is given, it grows with the
                                        writes from 4 MiB to 64 MiB
            max_file_size               of a table; unless it is given, it grows with the
                                        database from 2 MiB to 128 MiB
            block_cache_size=8 MiB      or block_cache=, a Cache that databases may share
            row_cache_size=0            or row_cache=, likewise; for hot keys that are scattered
            cache_curves=False          predict hit ratios at other sizes, in stats().curves
            mmap=False                  True maps the tables: faster, but a bad sector then
                                        ends the process
            block_size=4096             block_restart_interval=16
            bloom_bits_per_key=10       max_open_files=1000
            compression="snappy"        "zstd", "zlib" or "none"; unless it is given, an
                                        existing database keeps the codec that it has
            comparator=None             a Comparator, for an order other than bytewise;
                                        Chromium's IndexedDB needs none
        """
        resolve_lazy_imports()
        with ExitStack() as on_failure:
            directory, checked = Directory(path), Options(options)
            if checked.shared:
                store, writer = join(directory, checked, on_failure)
                db = DB(store, writer, None)
            elif checked.read_only:
                store, refresher = open_for_reading(directory, checked)
                db = DB(store, None, refresher)
            else:
                store, writer = open_for_writing(directory, checked, on_failure)
                db = DB(store, writer, None)
            on_failure.pop_all()
        announce_if_interpreted()
        if db._lifecycle is not None:
            db._lifecycle.start()
        return db

    @overload
    def get(self, key: Data, default: None = None, *, fill_cache: Flag = True) -> bytes | None: ...

    @overload
    def get(self, key: Data, default: _T, *, fill_cache: Flag = True) -> bytes | _T: ...

    def get(self, key: Data, default: object = None, *, fill_cache: Flag = True) -> object:
        """Return the value of `key`, or `default` if it has none.

        With fill_cache=False, blocks read from the disk are not added to the block cache.
        """
        value = self._value(key, fill_cache)
        return default if value is None else value

    def _look_up(self, view: View, lookup: Lookup) -> None:
        """The read path. The first source that has the key, or its deletion, answers."""
        if lookup.trace is not None:
            lookup.trace.ask("memtable")
        if view.memtable.get(lookup):
            return
        if lookup.trace is not None:
            lookup.trace.ask("immutable memtable")
        if view.immutable is not None and view.immutable.get(lookup):
            return
        view.version.get(lookup, view.tables)

    def snapshot(self) -> Snapshot:
        """Return a Snapshot, which reads the database as it is now."""
        store = self._own_store()
        return Snapshot(self, store, store.new_snapshot())

    # Each key type has two overloads, without and with a codec. api/namespace.py explains the
    # four type parameters.

    @overload
    def namespace(
        self, prefix: Data, codec: None = None, *, key_type: type[bytes] = bytes, ttl: Ttl = None
    ) -> Namespace[bytes, bytes, Data, Data]: ...

    @overload
    def namespace(
        self, prefix: Data, codec: Codec[_T, _In], *, key_type: type[bytes] = bytes, ttl: Ttl = None
    ) -> Namespace[bytes, _T, Data, _In]: ...

    @overload
    def namespace(
        self, prefix: Data, codec: None = None, *, key_type: type[int], ttl: Ttl = None
    ) -> Namespace[int, bytes, SupportsIndex, Data]: ...

    @overload
    def namespace(
        self, prefix: Data, codec: Codec[_T, _In], *, key_type: type[int], ttl: Ttl = None
    ) -> Namespace[int, _T, SupportsIndex, _In]: ...

    @overload
    def namespace(
        self, prefix: Data, codec: None = None, *, key_type: type[_K], ttl: Ttl = None
    ) -> Namespace[_K, bytes, _K, Data]: ...

    @overload
    def namespace(
        self, prefix: Data, codec: Codec[_T, _In], *, key_type: type[_K], ttl: Ttl = None
    ) -> Namespace[_K, _T, _K, _In]: ...

    def namespace(
        self,
        prefix: Data,
        codec: Codec[Any, Any] | None = None,
        *,
        key_type: Any = bytes,
        ttl: Ttl = None,
    ) -> Namespace[Any, Any]:
        """Return a mapping of the keys under `prefix`.

        Values pass through codec.dumps and codec.loads, so `json` and `pickle` are codecs.
        With key_type=str, int or tuple, keys come back as they went in, in their natural order.
        With a ttl, in seconds or as a timedelta, each entry expires that long after it is put.
        """
        self._view()
        return Namespace(self, prefix, codec, key_type, ttl)

    def split(self, n: int) -> list[tuple[bytes | None, bytes | None]]:
        """Return up to `n` ranges (start, stop) of about equal bytes, which cover every key."""
        return self._own_store().with_view(partial(split, parts=n))

    def flush(self) -> None:
        """Write the memtable out as a table. Durability does not need this call."""
        self._writable().flush()

    def compact(
        self,
        start: Data | None = None,
        stop: Data | None = None,
        *,
        progress: Callable[[int, int], object] | None = None,
    ) -> None:
        """Rewrite the tables that have keys from `start` to `stop`, dropping what is dead.

        Other threads may read and write meanwhile. progress(done, total) gets numbers of bytes.
        """
        self._writable().compact(as_bound(start), as_bound(stop), progress)

    def approximate_size(
        self, start: Data | None = None, stop: Data | None = None, prefix: Data | None = None
    ) -> int:
        """Return about how many bytes of tables hold the range. The memtable is left out."""
        from minilsm.db.api.stats import approximate_size

        return approximate_size(
            self._own_store(), as_bound(start), as_bound(stop), as_bound(prefix)
        )

    def stats(self) -> Stats:
        """Return the sizes of the levels, and counters for the caches, filters and compaction."""
        from minilsm.db.api.stats import collect_stats

        store = self._own_store()
        may_be_shared = self._writer is None or store.options.shared
        holder = lock_holder(store.directory.shared) if may_be_shared else None
        return collect_stats(store, self._writer, holder)

    def explain(self, key: Data, *, fill_cache: Flag = True) -> Explanation:
        """Look `key` up as get() does, and return each step that the lookup took."""
        from minilsm.db.read.explain import explain

        return self._own_store().with_view(
            partial(explain, self._look_up, as_key(key), bool(fill_cache))
        )

    def checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Make a consistent, durable copy in a new directory, by hard links where possible."""
        from minilsm.db.lifecycle.checkpoint import checkpoint

        checkpoint(self._own_store(), Directory(path))

    def refresh(self) -> None:
        """Move a read-only database forward to what its writer has written by now.

        Open snapshots and iterators stay where they are. A writable or a shared database is always
        current.
        """
        store = self._own_store()
        store.current_view()
        if (refresher := self._refresher) is not None:
            store.refresh_mutex.run(lambda: store.move_to(refresher.refresh(store.tables)))

    def close(self) -> None:
        """Reclaim the disk space that writes since open() have freed, sync, and release everything.

        Closing twice is harmless. Any other call then raises ClosedError.
        """
        if self._lifecycle is not None:
            self._lifecycle.close()
        self._refresher = None

    @property
    def path(self) -> str:
        """The directory, as an absolute path."""
        return self._store.directory.path

    @property
    def closed(self) -> bool:
        """Whether close() has been called."""
        return self._store.state not in (OPEN, FORKED_SHARER)

    def __enter__(self) -> DB:
        self._view()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __del__(self) -> None:
        if self._lifecycle is not None:
            self._lifecycle.finalize()

    def __repr__(self) -> str:
        mode = "read-only" if self._writer is None else "writable"
        mode += ", shared" if self._store.options.shared else ""
        state = "closed" if self.closed else mode
        return f"<minilsm.DB {self._store.directory.path!r}, {state}>"

    def __reduce__(self) -> tuple[object, ...]:
        self._view()
        if self._writer is not None and not self._store.options.shared:
            raise TypeError(
                "only a database opened with read_only=True or shared=True can be pickled"
            )
        options = self._options_to_reopen()
        for name in ("block_cache", "row_cache"):  # a cache cannot leave this process
            options.pop(name, None)
        return _reopen, (self.path, options)

    def _options_to_reopen(self) -> dict[str, Any]:
        return {**self._store.options.given, "create_if_missing": False, "error_if_exists": False}

    def _rejoin(self) -> None:
        """In a forked child, replace the parent's shared opening with one of the child's own."""
        lifecycle = self._lifecycle
        if lifecycle is not None and self._store.state is FORKED_SHARER:
            in_line(lifecycle.rejoining, self._reopen_in_place, Wait(math.inf), None)

    def _reopen_in_place(self) -> None:
        if self._store.state is FORKED_SHARER:  # or else another thread was quicker
            new = _reopen(self.path, self._options_to_reopen())
            for prefix in self._store.expiring.prefixes.copy():
                new._add_expiring_prefix(prefix)
            self._lifecycle, new._lifecycle = new._lifecycle, None
            self._writer = new._writer
            self._store = new._store  # last, as this is what other threads look at


def _reopen(path: str, options: dict[str, Any]) -> DB:
    return DB.open(path, **options)


publish(DB)
ABCMeta.register(MutableMapping, DB)
