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
from typing import Final, final

from minilsm import fs
from minilsm.db import filenames
from minilsm.db.filenames import Directory
from minilsm.db.tree.messages import Messages
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.table_cache import TableCache
from minilsm.db.version.version import Version
from minilsm.errors import StorageError


@final
class ObsoleteFiles:
    def __init__(self, directory: Directory, messages: Messages) -> None:
        self.needs_listing = True
        self.logs: Final[set[int]] = set()  # the numbers of the logs that may be on the disk
        self._directory: Final = directory
        self._messages: Final = messages
        # The numbers of the tables that have left the current version, but not yet the disk.
        self._retired: Final[dict[weakref.ref[FileMeta], int]] = {}
        self._released: Final[list[weakref.ref[FileMeta]]] = []  # retired, and held by no reader
        self._removals: list[fs.BackgroundCall] = []
        self._is_closing = False  # until then, a file that another program holds is tried later
        self._warned_of: Final[set[str]] = set()  # paths that could not be removed

    def retire(self, file: FileMeta) -> None:
        """The table has left the current version."""
        self._retired[weakref.ref(file, self._released.append)] = int(file.number)

    def prepare_to_close(self) -> None:
        """No table has to be kept for a reader now, and no removal can be put off."""
        self._retired.clear()
        self.needs_listing = self._is_closing = True

    def has_held_tables(self) -> bool:
        return len(self._retired) > len(self._released)

    def has_released_tables(self) -> bool:
        return len(self._released) > 0

    def take_recorded(self, log_number: int, tables: TableCache) -> list[str]:
        """Forget the released tables and the logs before `log_number`, and return their paths."""
        paths = []
        while self._released:
            number = self._retired.pop(self._released.pop(), None)
            if number is not None:
                tables.evict(number)
                paths.append(self._directory.find_table(number))
        for number in sorted([it for it in self.logs if it < log_number]):
            self.logs.remove(number)
            paths.append(self._directory.log(number))
        return paths

    def list_unneeded(
        self, version: Version, in_use: set[int], next_file_number: int, tables: TableCache
    ) -> list[str]:
        """List the database's files that neither `version` nor a reader needs, nor are `in_use`."""
        needed = version.table_numbers() | set(self._retired.values())
        paths = []
        for number, kind, path in self._directory.files():
            if number >= next_file_number:  # this database has not used that number yet
                break
            if kind == filenames.TABLE:
                if number in needed or number in in_use:
                    continue
                tables.evict(number)
            elif kind == filenames.LOG and number >= version.log_number:
                self.logs.add(number)
                continue
            elif kind == filenames.MANIFEST and number in in_use:
                continue
            paths.append(path)
        return paths

    def remove(self, paths: list[str], aside: bool) -> None:
        """With `aside`, a background thread removes the files."""
        if not paths:
            return
        if aside:  # freeing a file's pages takes about as long as syncing them
            self._removals = [it for it in self._removals if not it.is_done()]
            self._removals.append(fs.in_background(lambda: self._remove(paths)))
        else:
            self.finish_removals()
            self._remove(paths)

    def finish_removals(self) -> None:
        """Wait for the other threads that are removing files. Only this method needs no lock."""
        for removal in self._removals.copy():
            removal.wait()

    def _remove(self, paths: list[str]) -> None:
        wait = self._is_closing
        for path in paths:
            try:
                fs.remove(path, wait)
                self._warned_of.discard(path)
            except StorageError as error:
                self.needs_listing, wait = True, False  # the other files have had that time too
                is_lasting = self._is_closing or error.errno != errno.EBUSY
                if is_lasting and path not in self._warned_of:
                    self._warned_of.add(path)
                    self._messages.warning(f"an obsolete file is left for later: {error}")
