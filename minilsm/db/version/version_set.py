"""The current Version, the MANIFEST that records it, and the files that it no longer needs.

An edit is synced before it takes effect, and a file is deleted only after that. If recording an
edit fails it is *in doubt*, on the disk or not; nothing is then deleted until a new MANIFEST has
been written. The writer's lock guards everything here.
"""

from __future__ import annotations

import weakref
from contextlib import suppress
from typing import Final, final

from minilsm import fs
from minilsm.db import filenames
from minilsm.db.filenames import FIRST_DATE, Directory
from minilsm.db.log.records import LogWriter
from minilsm.db.version.edit import FileMeta, VersionEdit
from minilsm.db.version.messages import Messages
from minilsm.db.version.note import Note
from minilsm.db.version.table_cache import TableCache
from minilsm.db.version.version import Version
from minilsm.errors import StorageError


@final
class VersionSet:
    def __init__(
        self,
        directory: Directory,
        current: Version,
        next_file_number: int,
        note: Note,
        manifest_slack: int = 0,
    ) -> None:
        """The first commit starts a MANIFEST. So does one after `manifest_slack` bytes of edits."""
        self.directory: Final = directory
        self.messages: Final = Messages(directory.path)
        self.current = current
        self.next_file_number = next_file_number
        self.note = note  # for the next edit
        self.reserved: Final[set[int]] = set()  # the numbers of tables that a load is writing
        # The MANIFEST that an earlier close() left is still the whole truth.
        self.is_untouched = False
        self._doubtful: Final[set[int]] = set()  # the tables that an edit in doubt may name
        self._may_have_landed = False  # the edit that is being recorded
        self._removals: list[fs.Errand] = []
        self._slack: Final = manifest_slack
        self._manifest: LogWriter | None = None  # None while in doubt
        self._manifest_number = 0
        self._manifest_limit = 0
        # Tables that have left `current`. Python's reference count is the version's: an older
        # Version that a reader still holds keeps its FileMeta objects, and so its files, alive.
        self._retired: Final[dict[int, weakref.ref[FileMeta]]] = {}

    def new_file_number(self) -> int:
        self.directory.check_held()
        number = self.next_file_number
        while number >= FIRST_DATE and fs.exists(self.directory.log(number)):  # someone's text
            number += 1
        self.next_file_number = number + 1
        return number

    def in_doubt(self) -> bool:
        return self._manifest is None

    def commit(self, edit: VersionEdit) -> None:
        """Make an edit durable, then current. Its new files must be synced, names included."""
        self.directory.check_held()
        self.is_untouched = False
        version = self.current.apply(edit)
        if version.log_number != self.current.log_number:
            self.note = self.note._replace(log_size=0)
        manifest, self._manifest = self._manifest, None
        if manifest is not None and manifest.size >= self._manifest_limit:
            manifest.file.close()
            manifest = None
        new = {int(it.number) for _, it in edit.added} - self._doubtful
        self._doubtful.update(new)
        self._may_have_landed = False
        try:
            if manifest is None:
                manifest = self._start_manifest(version)
            else:
                self._record(manifest, edit, True)
        except StorageError:
            if not self._may_have_landed:
                self._doubtful.difference_update(new)
            raise
        gone = {number for _, number in edit.deleted} - {int(it.number) for _, it in edit.added}
        for file in self.current.files():
            if int(file.number) in gone:
                self._retired[file.number] = weakref.ref(file)
        self.current = version
        self._manifest = manifest
        self._doubtful.clear()

    def seal(self, log_size: int) -> None:
        """Record that the log ends here. In a MANIFEST of one record, damage cannot undo that."""
        self.note = self.note._replace(log_size=log_size, closed=True)
        self._manifest_limit = 0
        self.commit(VersionEdit())

    def has_obsolete_tables(self) -> bool:
        return any(file() is None for file in self._retired.values())

    def remove_obsolete_files(
        self, tables: TableCache, unfinished: list[int], aside: bool = False
    ) -> None:
        """Delete each file of ours that no live version needs and no job is writing."""
        if self.in_doubt():
            return
        for number in [it for it, file in self._retired.items() if file() is None]:
            del self._retired[number]
        needed = self.current.table_numbers()
        needed.update(self._retired, unfinished, self.reserved)
        obsolete = []
        try:
            if self.directory.held is not None and self.directory.held.is_lost():
                return
            for number, kind, path in self.directory.files():
                if number >= self.next_file_number:  # so not ours
                    break
                if kind == filenames.TABLE:
                    if number in needed:
                        continue
                    tables.evict(number)
                elif kind == filenames.LOG and number >= self.current.log_number:
                    continue
                elif kind == filenames.MANIFEST and number == self._manifest_number:
                    continue
                obsolete.append(path)
        except StorageError as error:
            self.messages.warning(f"obsolete files are left for later: {error}")
        if aside and obsolete:  # freeing a file's pages takes about as long as syncing it
            self._removals = [it for it in self._removals if not it.is_done]
            self._removals.append(fs.Errand(lambda: self._remove(obsolete)))
        else:
            self.finish_removals()
            self._remove(obsolete)

    def release(self, numbers: list[int], tables: TableCache) -> None:
        """Remove the reserved tables that no edit can name, which even in doubt frees the disk."""
        self.reserved.difference_update(numbers)
        unused = set(numbers) - self.current.table_numbers() - set(self._retired) - self._doubtful
        if self.in_doubt():
            self.directory.check_held()
            for number in unused:
                tables.evict(number)
            self._remove([self.directory.table(it) for it in unused])

    def finish_removals(self) -> None:
        while self._removals:
            self._removals.pop().wait()

    def _remove(self, paths: list[str]) -> None:
        for path in paths:
            try:
                fs.remove(path)
            except StorageError as error:
                self.messages.warning(f"an obsolete file is left for later: {error}")

    def close(self, tables: TableCache) -> None:
        self._retired.clear()
        self.reserved.clear()
        try:
            self.finish_removals()
            self.remove_obsolete_files(tables, [])
        finally:
            self.close_manifest()

    def close_manifest(self) -> None:
        manifest, self._manifest = self._manifest, None
        if manifest is not None:
            manifest.file.close()

    def _record(self, manifest: LogWriter, edit: VersionEdit, is_current: bool) -> None:
        edit.next_file_number = self.next_file_number
        edit.note = self.note._replace(unordered_below=int(self.current.unordered_below))
        try:
            manifest.add_record(edit.encode())
            self._may_have_landed = is_current
            manifest.file.sync()
        except BaseException:
            manifest.file.close()
            raise

    def _start_manifest(self, version: Version) -> LogWriter:
        """Write all of `version` to a new MANIFEST, and point CURRENT at it."""
        directory = self.directory
        number = self.new_file_number()
        path, temporary = directory.manifest(number), directory.temporary(number)
        manifest = LogWriter(fs.WriteFile(path))
        may_be_current = False
        try:
            edit = version.as_edit()
            self._record(manifest, edit, False)
            fs.write_file(temporary, f"MANIFEST-{number:06}\n".encode())
            fs.sync_dir(directory.path)  # or the rename could outlive the name that it points to
            may_be_current = self._may_have_landed = True
            fs.rename(temporary, directory.current)
            fs.sync_dir(directory.path)  # before the old MANIFEST is deleted
        except BaseException:
            manifest.file.close()
            with suppress(StorageError):
                fs.remove(temporary)
                if not may_be_current:
                    fs.remove(path)
            raise
        self._manifest_number = number
        self._manifest_limit = 2 * int(manifest.size) + self._slack
        return manifest


def install_version(
    directory: Directory, version: Version, next_file_number: int, note: Note
) -> None:
    """Make `version` the state of a directory that no writer has open."""
    versions = VersionSet(
        directory, version, next_file_number, note._replace(log_size=0, closed=True)
    )
    versions.commit(VersionEdit())
    versions.close_manifest()
