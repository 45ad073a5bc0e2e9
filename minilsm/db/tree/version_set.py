"""The current Version, and the MANIFEST that records it.

An edit is synced before it takes effect, and a file is deleted only after that. If recording an
edit fails, the edit is *in doubt*: it may or may not be on the disk. Nothing is then deleted until
a new MANIFEST has been written. The writer's mutex guards everything here.
"""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Final, final

from minilsm import fs
from minilsm.db.filenames import FIRST_DATE, Directory
from minilsm.db.log.records import LogWriter
from minilsm.db.tree.coordinator import Coordinator
from minilsm.db.tree.messages import Messages
from minilsm.db.tree.obsolete import ObsoleteFiles
from minilsm.db.version.edit import VersionEdit
from minilsm.db.version.note import Note
from minilsm.db.version.table_cache import TableCache
from minilsm.db.version.version import ManifestPosition, Version
from minilsm.errors import StorageError


@final
class VersionSet:
    def __init__(
        self,
        directory: Directory,
        current: Version,
        next_file_number: int,
        note: Note,
        coordinator: Coordinator,
        manifest_slack: int = 0,
    ) -> None:
        """The first commit starts a new MANIFEST.

        Another is started once the edits outgrow the first record by `manifest_slack` bytes.
        """
        self.directory: Final = directory
        self.coordinator: Final = coordinator
        self.messages: Final = Messages(directory.path)
        self.obsolete: Final = ObsoleteFiles(directory, self.messages)
        self.current = current
        self.next_file_number = next_file_number
        self.note = note  # for the next edit
        # The numbers of the tables that a load is writing, until their edit may be on the disk.
        self.reserved: Final[set[int]] = set()
        # Opening kept the MANIFEST that close() wrote, and nothing has been committed since.
        self.keeps_manifest_from_close = False
        self._may_have_landed = False  # a recovery might find the edit that is being recorded
        self._slack: Final = manifest_slack
        self._manifest: LogWriter | None = None  # None while in doubt
        self._manifest_number = 0
        self.manifest_limit = 0  # the size at which the next MANIFEST is started

    def new_file_number(self) -> int:
        self.directory.check_held()
        number = self.next_file_number
        # Skip the number of another program's text log that is named for a date, as 240101.log is.
        while number >= FIRST_DATE and fs.exists(self.directory.log(number)):
            number += 1
        self.next_file_number = number + 1
        return number

    def claim(self, table_number: int) -> int:
        """Keep other processes from removing a new table. Call this before creating the file."""
        self.coordinator.claim(table_number)
        return table_number

    def new_log_number(self) -> int:
        number = self.new_file_number()
        self.obsolete.logs.add(number)
        return number

    def in_doubt(self) -> bool:
        return self._manifest is None

    def commit(self, edit: VersionEdit) -> None:
        """Make an edit durable, then current. Its new files and their directory must be synced."""
        self.directory.check_held()
        self.keeps_manifest_from_close = False
        version = self.current.apply(edit)
        if version.log_number != self.current.log_number:
            self.note = self.note._replace(log_size=0)
        manifest, self._manifest = self._manifest, None
        if manifest is not None and manifest.size >= self.manifest_limit:
            manifest.file.close()
            manifest = None
        added = {int(it.number) for _, it in edit.added}
        loaded = added & self.reserved
        self.reserved.difference_update(loaded)
        self._may_have_landed = False
        try:
            if manifest is None:
                manifest = self._start_manifest(version)
            else:
                self._record(manifest, edit, True)
        except StorageError:
            if not self._may_have_landed:
                self.reserved.update(loaded)
            raise
        gone = {number for _, number in edit.deleted} - added
        for level in {level for level, number in edit.deleted if number in gone}:
            for file in self.current.levels[level]:
                if int(file.number) in gone:
                    self.obsolete.retire(file)
        if self.coordinator.is_shared:
            # This number is also ManifestPosition.clock, which each edit must raise.
            self.next_file_number += 1
        self.current = version.recorded_at(
            ManifestPosition(self._manifest_number, manifest.size, self.note, self.next_file_number)
        )
        self._manifest = manifest

    def continue_from(self, version: Version, next_file_number: int, manifest_limit: int) -> None:
        """Go on from a version that another process may have recorded, in the same MANIFEST."""
        self.close_manifest()
        recorded = version.recorded
        self.current, self.next_file_number = version, next_file_number
        self._manifest_number, self.manifest_limit = recorded.manifest_number, manifest_limit
        path = self.directory.manifest(recorded.manifest_number)
        file = fs.JoinedFile(path, self.directory.check_held)
        self._manifest = LogWriter(file, recorded.manifest_size)

    def seal(self, log_size: int) -> None:
        """Record that the log ends at `log_size`, in a new MANIFEST.

        That MANIFEST has one record, so damage cannot remove the note and leave the rest valid.
        """
        self.note = self.note._replace(log_size=log_size, closed=True)
        self.manifest_limit = 0
        self.commit(VersionEdit())

    def remove_obsolete_files(
        self, tables: TableCache, unfinished: list[int], aside: bool = False
    ) -> None:
        """Delete each file of ours that no live version needs and no job is writing."""
        if self.in_doubt() or not self.coordinator.publish():
            return
        obsolete = self.obsolete
        # needs_listing stays set if the code below is interrupted, as paths may then be lost.
        must_list, obsolete.needs_listing = obsolete.needs_listing, True
        try:
            if self.directory.held is not None and self.directory.held.is_lost():
                return
            paths = obsolete.take_recorded(self.current.log_number, tables)
            if must_list or self.coordinator.is_shared:  # only a listing shows what others left
                in_use = {*unfinished, *self.reserved, self._manifest_number}
                paths = obsolete.list_unneeded(self.current, in_use, self.next_file_number, tables)
                paths = self.coordinator.removable(paths)
        except StorageError as error:
            self.messages.warning(f"obsolete files are left for later: {error}")
            return
        obsolete.needs_listing = False
        obsolete.remove(paths, aside)

    def release(self, numbers: list[int], tables: TableCache, aside: bool) -> None:
        """Remove a load's tables that are still reserved.

        No edit on the disk lists them, so this is safe even while an edit is in doubt.
        """
        unused = sorted(self.reserved.intersection(numbers))
        if not unused:
            return
        self.reserved.difference_update(unused)
        self.directory.check_held()
        for number in unused:
            tables.evict(number)
        self.obsolete.remove([self.directory.table(it) for it in unused], aside)

    def prepare_to_close(self) -> None:
        self.obsolete.prepare_to_close()
        self.reserved.clear()

    def close(self, tables: TableCache) -> None:
        self.prepare_to_close()
        try:
            self.obsolete.finish_removals()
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
            manifest.file.sync("a MANIFEST edit" if is_current else "a new MANIFEST")
        except BaseException:
            manifest.file.close()
            raise

    def _start_manifest(self, version: Version) -> LogWriter:
        """Write all of `version` to a new MANIFEST, and point CURRENT at that file."""
        directory = self.directory
        self.obsolete.needs_listing = True
        self.note = self.note._replace(nonce=1 << 50 | int.from_bytes(os.urandom(6), "little"))
        number = self.new_file_number()
        path, temporary = directory.manifest(number), directory.temporary(number)
        manifest = LogWriter(fs.WriteFile(path))
        may_be_current = False
        try:
            edit = version.as_edit()
            self._record(manifest, edit, False)
            fs.write_file(temporary, f"MANIFEST-{number:06}\n".encode(), "the new CURRENT")
            # Without this sync, the rename could survive a crash that loses the MANIFEST.
            fs.sync_dir(directory.path, "the MANIFEST's name")
            may_be_current = self._may_have_landed = True
            fs.rename(temporary, directory.current)
            fs.sync_dir(directory.path, "the rename of CURRENT")  # before the old MANIFEST goes
        except BaseException:
            manifest.file.close()
            with suppress(StorageError):
                fs.remove(temporary)
                if not may_be_current:
                    fs.remove(path)
            raise
        self._manifest_number = number
        self.manifest_limit = 2 * int(manifest.size) + self._slack
        return manifest


def install_version(
    directory: Directory, version: Version, next_file_number: int, note: Note
) -> None:
    """Make `version` the state of a directory that no writer has open."""
    versions = VersionSet(
        directory, version, next_file_number, note._replace(log_size=0, closed=True), Coordinator()
    )
    versions.commit(VersionEdit())
    versions.close_manifest()
