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
from minilsm.db.version.edit import VersionEdit
from minilsm.db.version.note import Note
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
        manifest_slack: int = 0,
    ) -> None:
        """The first commit starts a new MANIFEST.

        Another is started once the edits outgrow the first record by `manifest_slack` bytes.
        """
        self.directory: Final = directory
        self.current = current
        self.next_file_number = next_file_number
        self.note = note  # for the next edit
        # The opening kept the MANIFEST that close() wrote, and nothing has been committed since.
        self.is_as_opened = True
        self.may_have_landed = (
            False  # after commit() raised StorageError: a recovery may find the edit
        )
        self._slack: Final = manifest_slack
        self._manifest: LogWriter | None = None  # None while in doubt
        self.manifest_number = 0
        self.manifest_limit = 0  # the size at which the next MANIFEST is started

    def new_file_number(self) -> int:
        self.directory.check_held()
        number = self.next_file_number
        # Skip the number of another program's text log that is named for a date, as 240101.log is.
        while number >= FIRST_DATE and fs.exists(self.directory.log(number)):
            number += 1
        self.next_file_number = number + 1
        return number

    def change_note(self, note: Note) -> None:
        """The next edit records the note."""
        self.note = note

    def in_doubt(self) -> bool:
        return self._manifest is None

    def needs_new_manifest(self) -> bool:
        return self._manifest is None or self._manifest.size >= self.manifest_limit

    def commit(self, edit: VersionEdit, is_shared: bool) -> None:
        """Make an edit durable, then current. Its new files and their directory must be synced."""
        self.may_have_landed = False
        self.directory.check_held()
        self.is_as_opened = False
        version = self.current.apply(edit)
        if version.log_number != self.current.log_number:
            self.note = self.note._replace(log_size=0)
        if self.needs_new_manifest():
            self.close_manifest()
        manifest, self._manifest = self._manifest, None
        if manifest is None:
            manifest = self._start_manifest(version)
        else:
            self._record(manifest, edit, True)
        if is_shared:
            # This number is also ManifestPosition.clock, which each edit must raise.
            self.next_file_number += 1
            manifest.file.close()  # to save a descriptor, as the next edit may be another process's
            manifest = self._join_manifest(manifest.size)
        self.current = version.recorded_at(
            ManifestPosition(self.manifest_number, manifest.size, self.note, self.next_file_number)
        )
        self._manifest = manifest

    def restart(self, version: Version, next_file_number: int, note: Note) -> None:
        """Go on from a recovered version. The next commit starts a new MANIFEST."""
        self.close_manifest()
        self.current, self.next_file_number, self.note = version, next_file_number, note

    def continue_from(self, version: Version, next_file_number: int, manifest_limit: int) -> None:
        """Go on from a version that another process may have recorded, in the same MANIFEST."""
        self.close_manifest()
        self.is_as_opened = False
        self.current, self.next_file_number = version, next_file_number
        self.manifest_number, self.manifest_limit = version.recorded.manifest_number, manifest_limit
        self._manifest = self._join_manifest(version.recorded.manifest_size)

    def seal(self, log_size: int, is_shared: bool) -> None:
        """Record that the log ends at `log_size`, in a new MANIFEST.

        That MANIFEST has one record, so damage cannot remove the note and leave the rest valid.
        """
        self.note = self.note._replace(log_size=log_size, closed=True)
        self.manifest_limit = 0
        self.commit(VersionEdit(), is_shared)

    def close_manifest(self) -> None:
        manifest, self._manifest = self._manifest, None
        if manifest is not None:
            manifest.file.close()

    def _join_manifest(self, size: int) -> LogWriter:
        path = self.directory.manifest(self.manifest_number)
        return LogWriter(fs.JoinedFile(path, self.directory.check_held), size)

    def _record(self, manifest: LogWriter, edit: VersionEdit, is_current: bool) -> None:
        edit.next_file_number = self.next_file_number
        edit.note = self.note._replace(unordered_below=int(self.current.unordered_below))
        try:
            manifest.add_record(edit.encode())
            self.may_have_landed = is_current
            manifest.file.sync("a MANIFEST edit" if is_current else "a new MANIFEST")
        except BaseException:
            manifest.file.close()
            raise

    def _start_manifest(self, version: Version) -> LogWriter:
        """Write all of `version` to a new MANIFEST, and point CURRENT at that file."""
        directory = self.directory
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
            may_be_current = self.may_have_landed = True
            fs.rename(temporary, directory.current)
            fs.sync_dir(directory.path, "the rename of CURRENT")  # before the old MANIFEST goes
        except BaseException:
            manifest.file.close()
            with suppress(StorageError):
                fs.remove(temporary)
                if not may_be_current:
                    fs.remove(path)
            raise
        self.manifest_number = number
        self.manifest_limit = 2 * int(manifest.size) + self._slack
        return manifest


def install_version(
    directory: Directory, version: Version, next_file_number: int, note: Note
) -> None:
    """Make `version` the state of a directory that no writer has open."""
    versions = VersionSet(
        directory, version, next_file_number, note._replace(log_size=0, closed=True)
    )
    versions.commit(VersionEdit(), False)
    versions.close_manifest()
