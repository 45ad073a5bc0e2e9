"""Removing the files that a database no longer needs.

A log is obsolete once an edit has moved past that log. A table is obsolete once it has left the
current version and no reader has the table. Python's reference count tells that: an older Version
that a reader still holds keeps its FileMeta objects alive.

Both events are recorded as they happen, so a flush or a compaction need not list the directory. A
listing finds what a crash or an error has left behind. The directory is listed after each new
MANIFEST, after an error, at close(), and always in a shared database. The writer's mutex guards
everything here.
"""

from __future__ import annotations

import errno
import weakref
from functools import partial
from typing import Final, final

from minilsm import fs
from minilsm.db import filenames
from minilsm.db.read.store import State, Store
from minilsm.db.tree.coordinator import Coordinator
from minilsm.db.tree.messages import Messages
from minilsm.db.tree.version_set import VersionSet
from minilsm.db.version.edit import FileMeta, VersionEdit
from minilsm.db.version.version import Version
from minilsm.errors import StorageError


@final
class Remover:
    """Removes files, and warns once of each that it cannot remove."""

    def __init__(self, messages: Messages) -> None:
        self._messages: Final = messages
        self._warned_of: Final[set[str]] = set()

    def remove(self, paths: list[str], is_last_try: bool) -> bool:
        """Return whether all are gone.

        A file that another program holds is waited for, and warned of, only at the last try.
        """
        are_gone = True
        for path in paths:
            try:
                # Wait for the first such file only. The others have had the same time by then.
                fs.remove(path, is_last_try and are_gone)
                self._warned_of.discard(path)
            except StorageError as error:
                are_gone = False
                is_lasting = is_last_try or error.errno != errno.EBUSY
                if is_lasting and path not in self._warned_of:
                    self._warned_of.add(path)
                    self._messages.warning(f"an obsolete file is left for later: {error}")
        return are_gone


@final
class ObsoleteFiles:
    def __init__(self, store: Store, messages: Messages) -> None:
        self.needs_listing = True
        self._logs: Final[set[int]] = set()  # the numbers of the logs that may be on the disk
        self._store: Final = store
        self._directory: Final = store.directory
        self._messages: Final = messages
        # The numbers of the tables that have left the current version, but not yet the disk.
        self._retired: Final[dict[weakref.ref[FileMeta], int]] = {}
        self._released: Final[list[weakref.ref[FileMeta]]] = []  # retired, and held by no reader
        self._removals: list[fs.BackgroundCall] = []
        self._remover: Final = Remover(messages)

    def note_log(self, number: int) -> None:
        self._logs.add(number)

    def request_listing(self) -> None:
        self.needs_listing = True

    def retire_tables(self, edit: VersionEdit, version: Version) -> None:
        """Note the tables that `edit` is about to take out of `version`.

        If the edit then fails, they stay in the current version, and so are never released.
        """
        gone = {number for _, number in edit.deleted} - {int(it.number) for _, it in edit.added}
        for level in {level for level, number in edit.deleted if number in gone}:
            for file in version.levels[level]:
                if int(file.number) in gone:
                    self._retired[weakref.ref(file, self._released.append)] = int(file.number)

    def forget_readers(self) -> None:
        """The store is closed, so no table has to be kept for a reader."""
        self._retired.clear()
        self.needs_listing = True

    def has_held_tables(self) -> bool:
        return len(self._retired) > len(self._released)

    def has_released_tables(self) -> bool:
        return len(self._released) > 0

    def remove_unneeded(
        self, versions: VersionSet, pending: set[int], coordinator: Coordinator, in_background: bool
    ) -> None:
        """Delete each file of ours that no live version needs, and that is not `pending`."""
        # needs_listing stays set if the code below is interrupted, as paths may then be lost.
        must_list, self.needs_listing = self.needs_listing, True
        try:
            if self._directory.is_lost():
                return
            paths = self._take_recorded(versions.current.log_number)
            if must_list or coordinator.is_shared:  # only a listing shows what others left
                paths = coordinator.removable(self._list_unneeded(versions, pending))
        except StorageError as error:
            self._messages.warning(f"obsolete files are left for later: {error}")
            return
        self.needs_listing = False
        self._start_removal(paths, in_background)

    def remove_tables(self, numbers: list[int], in_background: bool) -> None:
        """Delete tables that no edit on the disk lists. That is safe even while one is in doubt."""
        if numbers:
            self._directory.check_held()
            for number in numbers:
                self._store.tables.evict(number)
            self._start_removal([self._directory.table(it) for it in numbers], in_background)

    def _take_recorded(self, log_number: int) -> list[str]:
        """Forget the released tables and the logs before `log_number`, and return their paths."""
        paths = []
        while self._released:
            number = self._retired.pop(self._released.pop(), None)
            if number is not None:
                self._store.tables.evict(number)
                paths.append(self._directory.find_table(number))
        for number in sorted([it for it in self._logs if it < log_number]):
            self._logs.remove(number)
            paths.append(self._directory.log(number))
        return paths

    def _list_unneeded(self, versions: VersionSet, pending: set[int]) -> list[str]:
        version = versions.current
        needed = version.table_numbers() | set(self._retired.values()) | pending
        paths = []
        for number, kind, path in self._directory.files():
            if number >= versions.next_file_number:  # this database has not used that number yet
                break
            if kind == filenames.TABLE:
                if number in needed:
                    continue
                self._store.tables.evict(number)
            elif kind == filenames.LOG and number >= version.log_number:
                self._logs.add(number)
                continue
            elif kind == filenames.MANIFEST and number == versions.manifest_number:
                continue
            paths.append(path)
        return paths

    def _start_removal(self, paths: list[str], in_background: bool) -> None:
        if not paths:
            return
        if in_background:  # freeing a file's pages takes about as long as syncing them
            self._removals = [it for it in self._removals if not it.is_done()]
            self._removals.append(fs.in_background(partial(self._remove, paths)))
        else:
            self.finish_removals()
            self._remove(paths)

    def finish_removals(self) -> None:
        """Wait for the other threads that are removing files. Only this method needs no lock."""
        for removal in self._removals.copy():
            removal.wait()

    def _remove(self, paths: list[str]) -> None:
        if not self._remover.remove(paths, self._store.state is State.CLOSED):
            self.needs_listing = True
