"""The Store: an open database's current View, and who holds on to older ones."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import Final, TypeVar, final

from mypy_extensions import i64, mypyc_attr

from minilsm.base.expiry import ExpiringPrefixes
from minilsm.base.keys import Order
from minilsm.base.mutex import Mutex
from minilsm.base.waiting import new_gate
from minilsm.cache.shard import Handle
from minilsm.db.filenames import Directory
from minilsm.db.options import Options
from minilsm.db.read.resource import Follower, Resource
from minilsm.db.read.scan import Scan, build_scan
from minilsm.db.read.view import View, empty_view
from minilsm.db.version.table_cache import CLOSED, TableCache
from minilsm.db.version.version import Version
from minilsm.errors import ClosedError, CorruptionError

_T = TypeVar("_T")


class State(Enum):
    """A store moves down this list, and never up. Only OPEN admits a user's calls."""

    OPEN = 0
    CLOSING = 1  # close() has begun, and is still flushing and syncing
    CLOSED = 2
    # In a forked child, which must leave the files and locks of these stores to its parent. A store
    # that is read-only and not shared has none to leave, and so stays OPEN.
    FORKED_WRITER = 3
    FORKED_SHARER = 4  # the DB opens a new store in the child, so only older objects see this one
    FORKED_CLOSED = 5


OPEN: Final = State.OPEN
CLOSING: Final = State.CLOSING
FORKED_SHARER: Final = State.FORKED_SHARER
_FORKED: Final = (State.FORKED_WRITER, State.FORKED_SHARER, State.FORKED_CLOSED)

_WHY_CLOSED: Final = {
    State.FORKED_WRITER: "the database was opened for writing by the parent of this process; "
    "open it with shared=True to use it in both, or hand a read-only one to workers",
    State.FORKED_SHARER: "this object was made in the parent of this process; "
    "ask the database for a new one",
}


@final
class SnapshotState(Resource):
    """What a snapshot holds.

    If this store is the database's only writer, the sequence number is enough, because the store's
    compactions respect it. Compactions in other processes do not. So in a shared or read-only
    store, the snapshot also keeps the View. A shared store *pins* the view, which stops other
    processes from deleting the view's tables (sharing/pins.py). A read-only store that is not
    shared cannot do that, so it keeps the tables' files open instead.
    """

    def __init__(self, sequence: i64, view: View | None, tables: TableCache) -> None:
        super().__init__(view)
        self.sequence: Final = sequence
        self.tables: Final = tables
        self.handles: Final[list[Handle]] = []

    def close(self) -> None:
        self.closed = True
        self.view = None
        while True:
            try:
                handle = self.handles.pop()
            except IndexError:
                return
            self.tables.table(handle).file.holds.add(-1)
            self.tables.release(handle)


@final
@mypyc_attr(weakrefs=True)
class Store:
    def __init__(self, directory: Directory, options: Options, view: View) -> None:
        self.directory: Final = directory
        self.options: Final = options
        self.order: Final[Order] = options.order
        self.view = view
        # Of the namespaces that were opened with a ttl. Nothing on the disk records them.
        self.expiring: Final = ExpiringPrefixes()
        self.state = OPEN
        self._state_gate = new_gate()  # held while `state` changes, so that it never goes back
        # `follower is not None` is this class's test for a shared database. The follower keeps
        # `view` up to date with what other processes write, and pins the views that are in use.
        self.follower: Follower | None = None
        self.refresh_mutex = Mutex()  # lets one thread at a time run DB.refresh()
        self._resources: Final[set[Resource]] = set()
        # A finalizer may run inside any lock, so it only puts its resource on this list. The next
        # call of current_view() releases the resource.
        self._forgotten: Final[list[Resource]] = []
        self._keeps_old_tables = False  # a snapshot or an iterator holds an older version

    @property
    def tables(self) -> TableCache:
        return self.view.tables

    def check_open(self) -> None:
        if self.state is not OPEN:
            raise self._closed_error()

    def check_state(self, expected: State) -> None:
        if self.state is not expected:
            raise self._closed_error()

    def is_inherited(self) -> bool:
        return self.state is not OPEN and self.state in _FORKED

    def follow_with(self, follower: Follower) -> None:
        self.follower = follower

    def catch_up(self) -> None:
        if self.follower is not None:
            self.follower.catch_up()

    def current_view(self) -> View:
        self.catch_up()
        # A thread that closes the store sets `state`, and then empties `self.view`. Reading the
        # two in the opposite order ensures that the empty view is never returned.
        view = self.view
        self.check_open()
        if self._forgotten:
            self.release_forgotten()
        return view

    def view_at(self, snapshot: SnapshotState) -> View:
        own = snapshot.view
        view = (
            self.current_view() if own is None or self.state is not OPEN or self._forgotten else own
        )
        if snapshot.closed:
            raise ClosedError("the snapshot is closed")
        return view if own is None else own

    def new_scan(
        self, view: View, sequence: i64, low: bytes | None, high: bytes | None, fill_cache: bool
    ) -> Scan | None:
        """Return None if the database is shared, and the view is too old to be pinned."""
        scan = build_scan(view, sequence, low, high, fill_cache)
        return scan if self._hold(scan, view) else None

    def new_snapshot(self) -> SnapshotState:
        while True:
            view = self.current_view()
            own = view if self.options.read_only or self.follower is not None else None
            snapshot = SnapshotState(view.memtable.sequence, own, view.tables)
            if not self._hold(snapshot, view):
                continue
            if own is not None:
                if self.follower is None:
                    self._keep_tables_open(snapshot, own.version)
                return snapshot
            # A compaction that began before _hold() does not know of this snapshot. That is
            # harmless if nothing was written meanwhile, as a compaction keeps each key's newest
            # entry.
            if self.view.memtable.sequence == snapshot.sequence:
                return snapshot
            self.release(snapshot)

    def with_view(self, action: Callable[[View], _T]) -> _T:
        """Call `action` with the current view, and keep the view's tables on the disk meanwhile."""
        if self.follower is None:
            return action(self.current_view())
        snapshot = self.new_snapshot()
        try:
            return action(self.view_at(snapshot))
        finally:
            self.release(snapshot)

    def snapshots(self) -> list[SnapshotState]:
        return [
            it for it in self._resources.copy() if isinstance(it, SnapshotState) and not it.closed
        ]

    def snapshot_sequences(self) -> list[int]:
        """The sequence numbers of the snapshots that compactions must respect.

        The list is empty in a shared database, where each snapshot keeps its own view. It is also
        empty once close() has begun, because no read can then see a later compaction's result.
        """
        if self.state is not OPEN or self.follower is not None:
            return []
        return sorted({int(snapshot.sequence) for snapshot in self.snapshots()})

    def release(self, resource: Resource) -> None:
        if not self.is_inherited():
            resource.close()
            if self.follower is not None:
                self.follower.unpin(resource)
        self._resources.discard(resource)

    def forget(self, resource: Resource) -> None:
        """Have a later call release the resource. This takes no lock, so it suits a finalizer."""
        if not resource.closed:
            resource.disable()
            self._forgotten.append(resource)

    def release_forgotten(self) -> None:
        while self._forgotten:
            try:
                resource = self._forgotten.pop()
            except IndexError:  # another thread was quicker
                return
            self.release(resource)

    def show(self, view: View) -> None:
        """Show a later state that this process has written."""
        self.view = view

    def move_to(self, view: View) -> None:
        """Show a later state that another process has written."""
        old, self.view = self.view, view
        if view.version is not old.version or self._keeps_old_tables:
            self.close_old_tables()

    def close_old_tables(self) -> None:
        """Close the tables that are neither current nor in use, so that their space is freed."""
        view = self.view
        held = [it.view for it in self._resources.copy() if not it.closed]
        older = {it.version for it in held if it is not None} - {view.version}
        kept = view.version.table_numbers()
        for version in older:
            kept |= version.table_numbers()
        view.tables.evict_all_but(kept)
        self._keeps_old_tables = bool(older)

    def begin_closing(self) -> None:
        with self._state_gate:
            if self.state is OPEN:
                self.state = CLOSING
            elif self.state is FORKED_SHARER:
                self.state = State.FORKED_CLOSED

    def mark_closed(self) -> None:
        """Release all snapshots, iterators and open tables. The view stays until release_all()."""
        with self._state_gate:
            self.state = State.CLOSED
        for resource in self._resources.copy():
            self.release(resource)
        self._forgotten.clear()
        self.tables.close()

    def release_all(self) -> None:
        self.mark_closed()
        if self.follower is not None:
            self.follower.close()
        if self.tables.rows is not None and self.options.row_cache is None:
            self.tables.rows.cache.prune()
        self.view = empty_view(self.order, self.tables)

    def after_fork(self) -> None:
        """Runs in a forked child, where a lock may be held by a thread that no longer exists."""
        self._state_gate = new_gate()
        if self.state is not OPEN or self.follower is not None or not self.options.read_only:
            if self.state is OPEN:
                self.state = State.FORKED_WRITER if self.follower is None else FORKED_SHARER
            elif not self.is_inherited():
                self.state = State.FORKED_CLOSED
            if self.follower is not None:
                # Without this, an idle child's descriptors would keep removed tables on the disk.
                self.tables.drop_descriptors()
            self.follower = None
            for resource in self._resources:
                resource.disable()
        else:
            self.refresh_mutex = Mutex()
            for resource in self._resources:
                if isinstance(resource, Scan) and resource.is_moving():
                    resource.disable()

    def _closed_error(self) -> ClosedError:
        return ClosedError(_WHY_CLOSED.get(self.state, CLOSED))

    def _hold(self, resource: Resource, view: View) -> bool:
        """False, with the resource closed, if the view could not be pinned."""
        self._resources.add(resource)
        is_held = False
        try:
            is_pinned = self.follower is None or self.follower.pin(resource, view)
            self.check_open()  # mark_closed() may have run before the add() above
            is_held = is_pinned
        finally:
            if not is_held:
                self.release(resource)
        return is_held

    def _keep_tables_open(self, snapshot: SnapshotState, version: Version) -> None:
        try:
            for file in version.files()[: self.options.table_cache_capacity // 2]:
                try:
                    snapshot.handles.append(handle := snapshot.tables.find_table(file))
                    snapshot.tables.table(handle).file.hold()
                except CorruptionError:  # reported to the read that needs this table
                    pass
        except BaseException:
            self.release(snapshot)
            raise
        if snapshot.closed:
            snapshot.close()


@final
class Lease:
    """Ties a public snapshot or iterator to its inner Resource, a SnapshotState or a Scan.

    The lease releases the resource in end(), or else after the lease is garbage collected. The
    finalizer is here, and not on public classes such as Snapshot. A user could create one of those
    without running its __init__, and a finalizer there would then find no attributes.
    """

    def __init__(self, owner: object, store: Store, resource: Resource) -> None:
        self._owner: Final = owner  # keeps the database alive, as collecting it would close it
        self._store: Final = store
        self._resource: Final = resource

    def another_scan(
        self, view: View, sequence: i64, low: bytes | None, high: bytes | None
    ) -> tuple[Lease, Scan]:
        scan = self._store.new_scan(view, sequence, low, high, True)
        if scan is None:  # another thread has just closed the scan that had the view pinned
            raise ClosedError("the iterator is closed")
        return Lease(self._owner, self._store, scan), scan

    def end(self) -> None:
        self._store.release(self._resource)

    def __del__(self) -> None:
        try:
            store, resource = self._store, self._resource
        except AttributeError:  # Ctrl-C struck before __init__ had set them
            return
        store.forget(resource)
