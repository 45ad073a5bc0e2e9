"""A Scan: the live keys of one consistent view, as the user sees them.

A scan merges all sources. For each key it keeps the newest entry that is visible at the scan's
sequence number, unless that entry is a deletion. To change direction, a scan seeks again. So a
source never changes direction between two seeks.

The value of a lone entry (table/summary.py) is read only if the caller asks for that value.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Final, cast, final

from librt.threading import Lock
from mypy_extensions import i64

from minilsm.base.keys import PUT, make_tag
from minilsm.base.waiting import pause
from minilsm.db.read.dead_ranges import WORTH_REMEMBERING, DeadRange, recall, remember
from minilsm.db.read.merge import Merge, RunCursor
from minilsm.db.read.resource import Resource
from minilsm.db.read.view import View
from minilsm.errors import ClosedError
from minilsm.table.cursor import FILL_CACHE, READ_CACHE, Source

SEEK: Final = 0
SEEK_BEFORE: Final = 1
NEXT: Final = 2
PREV: Final = 3

_CLOSED: Final = "the iterator or its database is closed, or belongs to the parent of this process"


@final
class Scan(Resource):
    """Covers [low, high). The caller must seek only within that range. Any thread may close()."""

    def __init__(
        self, merge: Merge, view: View, sequence: i64, low: bytes | None, high: bytes | None
    ) -> None:
        super().__init__(view)
        self._merge: Merge | None = merge
        self._order: Final = view.version.order
        self._max_tag: Final = make_tag(sequence, PUT)
        self._low: Final = low
        self._high: Final = high
        self._lock: Final = Lock()  # held while the sources move
        self._forward = True
        # A backward move ends one entry past the current key. `_head` is the source of that entry.
        self._head: Source | None = None
        # How many deleted keys this move has passed, and the first and the last of them. A jump
        # over a known dead range counts as WORTH_REMEMBERING keys.
        self._passed: i64 = 0
        self._first_dead = self._last_dead = b""
        self._deletions_until_check: i64 = 0  # until the next search for a known dead range
        self.valid = False
        self.key = b""
        self.value = b""
        self.unread: Callable[[], bytes] | None = None  # if set, it reads what `value` lacks

    def move(self, how: i64, target: bytes | None, with_value: bool) -> bool:
        """Make one of the four moves. An error leaves `key` unchanged, which allows a retry.

        Without `with_value`, the caller must use read_value() instead of `value`.
        """
        self.check_open()
        try:
            with self._lock:
                merge = self._merge
                if merge is not None:
                    was_valid, self.valid = self.valid, False
                    self._passed = 0
                    self.valid = self._move(merge, how, target, was_valid, with_value)
                    if self._passed >= WORTH_REMEMBERING:
                        self._remember(target)
        finally:
            if self.closed:
                self.close()
        self.check_open()
        return self.valid

    def read_value(self) -> bytes:
        if self.unread is not None:
            try:
                with self._lock:
                    self._read_unread()
            finally:
                if self.closed:
                    self.close()
        value = self.value
        self.check_open()
        return value

    def continue_from(self, key: bytes) -> None:
        """Make the first move to the next or previous key start at `key`."""
        self.key = key

    def extent(self) -> tuple[View, i64, bytes | None, bytes | None]:
        """Return the view, sequence number and bounds, from which to make a similar scan."""
        view = self.view
        if view is None or self.closed:
            raise ClosedError(_CLOSED)
        return view, self._max_tag >> 8, self._low, self._high

    def is_moving(self) -> bool:
        return self._lock.locked()

    def check_open(self) -> None:
        if self.closed:
            raise ClosedError(_CLOSED)

    def close(self) -> None:
        """Release the cached blocks and the open tables that the sources hold.

        If a move is under way, that move releases them at its end.
        """
        self.closed = True
        if self._lock.acquire(False):
            try:
                merge = self._merge
                self._merge = self.view = self._head = self.unread = None
                if merge is not None:
                    merge.close()
            finally:
                self._lock.release()

    def _move(
        self, merge: Merge, how: i64, target: bytes | None, was_valid: bool, with_value: bool
    ) -> bool:
        if how == NEXT:
            head = merge.advance() if was_valid and self._forward else merge.seek(self.key)
            return self._settle_forward(merge, head, self.key, with_value)
        if how == PREV:
            head = self._head if was_valid and not self._forward else merge.seek_before(self.key)
            return self._settle_backward(merge, head, with_value)
        self._forward = how == SEEK
        if target is not None and (view := self.view) is not None:
            view.version.note_seek(target)
            if dead := recall(view, target, self._max_tag >> 8, self._forward):
                target = self._jump(dead)
        if how == SEEK:
            return self._settle_forward(merge, merge.seek(target), None, with_value)
        return self._settle_backward(merge, merge.seek_before(target), with_value)

    def _settle_forward(
        self, merge: Merge, head: Source | None, done: bytes | None, with_value: bool
    ) -> bool:
        """Stop at the first live key, skipping the entries of the key `done`.

        A key's entries come newest first, so the first visible one decides.
        """
        self._forward = True
        while head is not None:
            key = head.key
            if self._high is not None and self._order.compare(key, self._high) >= 0:
                break
            if head.tag <= self._max_tag and (done is None or not self._order.equal(key, done)):
                if head.tag & 0xFF == PUT:
                    self._take_value(head, with_value)
                    self.key = key
                    return True
                done = key
                if dead := self._pass_deletion(key):
                    head = merge.seek(self._jump(dead))
                    continue
            head = merge.advance()
        return False

    def _settle_backward(self, merge: Merge, head: Source | None, with_value: bool) -> bool:
        """A key's entries come oldest first: the last visible one decides."""
        self._forward = False
        found: bytes | None = None
        deleted: bytes | None = None  # a key that is deleted so far; a newer put may yet follow
        while head is not None:
            key = head.key
            if found is not None and not self._order.equal(key, found):
                break
            if self._low is not None and self._order.compare(key, self._low) < 0:
                break
            if deleted is not None and not self._order.equal(key, deleted):
                dead, deleted = self._pass_deletion(deleted), None
                if dead:
                    head = merge.seek_before(self._jump(dead))
                    continue
            if head.tag <= self._max_tag:
                found = key if head.tag & 0xFF == PUT else None
                deleted = key if found is None else None
                self._take_value(head, False)
            head = merge.advance()
        self._head = head
        if found is not None:
            if with_value:
                self._read_unread()
            self.key = found
        return found is not None

    def _take_value(self, head: Source, with_value: bool) -> None:
        if head.is_lone and not with_value:
            self.value, self.unread = b"", head.value_reader()
        else:
            self.value = head.value()
            if self.unread is not None:
                self.unread = None

    def _read_unread(self) -> None:
        read = self.unread
        if read is not None:
            self.value = read()
            self.unread = None

    def _pass_deletion(self, key: bytes) -> DeadRange | None:
        """Count a deleted key. Now and then, see whether a known dead range goes on from it."""
        if self._passed == 0:
            self._first_dead, self._deletions_until_check = key, 4
        self._passed += 1
        self._last_dead = key
        self._deletions_until_check -= 1
        if self._deletions_until_check > 0 or (view := self.view) is None:
            return None
        self._deletions_until_check = min(self._passed, 64)
        pause()
        return recall(view, key, self._max_tag >> 8, self._forward)

    def _jump(self, dead: DeadRange) -> bytes:
        """Return the key to seek, at the far end of the range."""
        self._passed += WORTH_REMEMBERING
        self._deletions_until_check = 4
        self._last_dead = dead.high if self._forward else dead.low
        return self._last_dead

    def _remember(self, target: bytes | None) -> None:
        """After a seek the range starts at its `target`, so that the next seek can jump at once."""
        start = self._first_dead if target is None else target
        low, high = (start, self._last_dead) if self._forward else (self._last_dead, start)
        if (view := self.view) is not None:
            remember(view, DeadRange(low, high, self._max_tag >> 8), self._passed)


@final
class _LiveEntries(Source):
    """A scan as the source of another scan. Its entries count as older than any other source's."""

    def __init__(self, scan: Scan) -> None:
        super().__init__()
        self._scan: Final = scan
        self.tag = make_tag(0, PUT)

    def seek(self, key: bytes | None) -> bool:
        return self._move(SEEK, key)

    def seek_before(self, key: bytes | None) -> bool:
        return self._move(SEEK_BEFORE, key)

    def next(self) -> bool:
        return self._move(NEXT, None)

    def prev(self) -> bool:
        return self._move(PREV, None)

    def value(self) -> bytes:
        return self._scan.read_value()

    def value_reader(self) -> Callable[[], bytes]:
        return cast(Callable[[], bytes], self._scan.unread)

    def close(self) -> None:
        self._scan.close()

    def _move(self, how: i64, target: bytes | None) -> bool:
        found = self._scan.move(how, target, False)
        self.key = self._scan.key
        self.is_lone = self._scan.unread is not None
        return found


def build_scan(
    view: View, sequence: i64, low: bytes | None, high: bytes | None, fill_cache: bool
) -> Scan:
    """Return a scan of `view`.

    For a transaction's view, the scan merges the transaction's writes with a second scan, which
    reads the database beneath them.

    A scan records the deleted ranges that it passes in its view's memtable, and a transaction's
    view has a private memtable. So the ranges that a transaction deletes are recorded only there,
    and scans outside the transaction still see those keys.
    """
    sources = view.memory_sources(sequence)
    if view.beneath is not None:
        committed = build_scan(view.beneath, view.sequence_beneath, low, high, fill_cache)
        sources.append(_LiveEntries(committed))
    else:
        caching = FILL_CACHE if fill_cache else READ_CACHE
        for run in view.version.runs_for_scans():
            if high is None or run.covers(0, high):
                sources.append(RunCursor(run, view.tables, caching))
    return Scan(Merge(sources, view.version.order), view, sequence, low, high)
