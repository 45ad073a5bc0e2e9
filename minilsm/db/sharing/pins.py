"""Keeping tables on the disk while any process needs them.

Every version has a *clock*, which is larger than the numbers of its tables and grows with each
edit. A snapshot or an iterator pins its version by locking the byte of that clock. Say that table n
is first seen to be obsolete at clock d. Only the versions with clocks above n and below d can
contain the table, so the table may be removed once none of those bytes is locked. Until then d is
kept in the side file, for whichever writer looks next. If d is lost, the present clock takes its
place, which is safe.

A reader first locks the byte, and then checks that its version is still the current one. A writer
first publishes a later version, and then looks for pins. So either the reader tries again, or the
writer sees the pin.
"""

from __future__ import annotations

import os
from typing import Final, final

from minilsm import fs
from minilsm.base.mutex import Mutex
from minilsm.db import filenames
from minilsm.db.read.resource import Resource
from minilsm.db.sharing.side_file import CLAIMS, PINS, SideFile


@final
class Pins:
    """The pins of one sharer. It is thread-safe."""

    def __init__(self, locks: fs.ByteLocks) -> None:
        self._locks: Final = locks
        self._mutex: Final = Mutex()  # guards the fields below
        self._clocks: Final[dict[Resource, int]] = {}
        self._holders: Final[dict[int, set[Resource]]] = {}  # by clock
        self.checked: Final[set[int]] = set()  # clocks seen to be still current after pinning
        self._is_closed = False

    def add(self, resource: Resource, clock: int) -> bool:
        """Return False if locking failed, as on Windows while a writer tests the same byte."""
        return self._mutex.run(self._add, resource, clock)

    def remove(self, resource: Resource) -> None:
        if resource in self._clocks:
            self._mutex.run(self._remove, resource)

    def close(self) -> None:
        """Make no more calls on the byte locks, whose descriptor is about to be closed."""
        self._mutex.run(self._close)

    def _close(self) -> None:
        self._is_closed = True
        self._clocks.clear()

    def _add(self, resource: Resource, clock: int) -> bool:
        if self._is_closed:
            return False
        self._clocks[resource] = clock
        if clock not in self._holders:
            self.checked.discard(clock)
            if not self._locks.try_lock(PINS + clock, False):
                return False
        self._holders.setdefault(clock, set()).add(resource)
        return True

    def _remove(self, resource: Resource) -> None:
        clock = self._clocks.get(resource)
        if clock is not None:
            holders = self._holders.get(clock, set())
            holders.discard(resource)
            if not holders:
                self._holders.pop(clock, None)
                self.checked.discard(clock)
                self._locks.unlock(PINS + clock)
            del self._clocks[resource]


@final
class Garbage:
    """Decides which obsolete files can go. The write lock guards this object."""

    def __init__(self, side_file: SideFile) -> None:
        self._side_file: Final = side_file
        self._locks: Final = side_file.locks
        self.is_waiting = False  # removable() last found a table that was claimed or pinned

    def removable(self, paths: list[str], clock: int) -> list[str]:
        """Return those of `paths` that no process has claimed or pinned.

        `paths` must be all the files that the published version does not need, and `clock` is that
        version's clock.
        """
        earlier = self._side_file.pinned_tables()
        # Table number -> clock when the table was first seen to be obsolete.
        pinned: dict[int, int] = {}
        free = []
        for path in paths:
            parsed = filenames.parse(os.path.basename(path))
            if parsed is not None and parsed[0] == filenames.TABLE:
                number = parsed[1]
                if self._locks.is_locked(CLAIMS + number):
                    continue
                obsolete_at = earlier.get(number, clock)
                if self._locks.is_locked(PINS + number + 1, obsolete_at - number - 1):
                    pinned[number] = obsolete_at
                    continue
            free.append(path)
        if pinned != earlier:
            self._side_file.note_pinned_tables(pinned)
        self.is_waiting = len(free) < len(paths)
        return free
