"""Reading a read-only database: all of it at first, and then only what has changed.

While the writer only appends to the logs and to the MANIFEST that was read last, a refresh reads
just the new bytes. In any other case, and whenever something looks wrong, the refresh reads
everything again through recovery.py, which decides what is an error.
"""

from __future__ import annotations

from functools import partial
from typing import Final, final

from minilsm import fs
from minilsm.db.filenames import Directory
from minilsm.db.foreign.origin import Origin
from minilsm.db.foreign.recognition import require_database
from minilsm.db.lifecycle.recovery import Recovered
from minilsm.db.log.damage import TORN, diagnose, is_being_written
from minilsm.db.log.records import LogReader
from minilsm.db.memtable import MemTable
from minilsm.db.options import Options
from minilsm.db.read.caches import new_table_cache
from minilsm.db.read.follow import apply_log, follow_logs, read_edits
from minilsm.db.read.view import View
from minilsm.db.version.edit import VersionEdit
from minilsm.db.version.table_cache import TableCache
from minilsm.db.version.version import Version
from minilsm.errors import CorruptionError, StorageError


class _ReadAgain(Exception):
    """The files have changed in a way other than appending, so everything must be read again."""


@final
class _LastRead:
    """The latest view, and the state of the files that it was read from."""

    def __init__(
        self, view: View, origin: Origin, current_stamp: int, manifest_size: int, logs: list[int]
    ) -> None:
        self.view: Final = view
        self.origin: Final = origin
        self.current_stamp: Final = current_stamp  # a copy or `touch` changes this stamp
        self.manifest_size: Final = manifest_size
        self.logs: Final = logs


@final
class Refresher:
    def __init__(self, directory: Directory, options: Options) -> None:
        self._directory: Final = directory
        self._options: Final = options
        self._last: _LastRead | None = None

    def read_all(self, tables: TableCache | None) -> View:
        """`tables` is None for the first view, which gets a new table cache."""
        directory = self._directory
        self._last = None
        directory.resolve()
        require_database(directory)
        current_stamp = _stamp_of(directory.current)
        recovered = Recovered(directory, self._options, stamp_tables=True)
        replay, logs = recovered.replay, recovered.log_numbers
        replay.warn()
        replay.memtable.index()  # now, so no reader needs the memtable's lock after a fork
        if logs == [replay.memtable.log_number] and replay.intact_log_size is not None:
            replay.memtable.note_log(logs[0], replay.intact_log_size)
        tables = tables or new_table_cache(directory, self._options)
        tables.forget_misses()
        view = View(replay.memtable, None, recovered.version, tables)
        # Following would replay a stale log, as it does each log after the MANIFEST's own.
        can_follow = recovered.manifest.torn is None and not replay.stale_logs
        if recovered.origin is not None and can_follow:
            self._last = _LastRead(
                view, recovered.origin, current_stamp, recovered.origin.manifest_size, logs
            )
        return view

    def refresh(self, tables: TableCache) -> View:
        last = self._last
        if last is not None and not tables.has_missed:
            try:
                self._last = last = self._follow(last)
                return last.view
            except (_ReadAgain, CorruptionError, StorageError):
                pass
        return self.read_all(tables)

    def _follow(self, last: _LastRead) -> _LastRead:
        directory, view, origin = self._directory, last.view, last.origin
        if fs.real_path(directory.given) != directory.path:
            raise _ReadAgain
        size, version = self._manifest_size(last), view.version
        if size < last.manifest_size or not origin.has_same_manifest():
            raise _ReadAgain
        if size > last.manifest_size:
            with fs.ReadFile(origin.manifest) as file:
                version = self._apply(version, read_edits(file, last.manifest_size, size), origin)
        logs = [it for it in directory.log_numbers() if it >= version.log_number]
        is_as_before = version is view.version and logs[:1] == last.logs[:1]
        if len(logs) > 2 or not (is_as_before or version.log_number in logs):
            raise _ReadAgain
        # A writer deletes a log only after an edit, so with no new edit the listing had every log.
        if self._manifest_size(last) != size:
            raise _ReadAgain
        if logs:
            view = follow_logs(view, version, logs, partial(self._extend, logs[-1]))
        return _LastRead(view, origin, last.current_stamp, size, logs)

    def _manifest_size(self, last: _LastRead) -> int:
        if _stamp_of(self._directory.current) != last.current_stamp:
            raise _ReadAgain
        with fs.ReadFile(last.origin.manifest) as file:
            return file.size()

    def _apply(self, version: Version, edits: list[VersionEdit], origin: Origin) -> Version:
        for edit in edits:
            if edit.comparator is not None or edit.prev_log_number:
                raise _ReadAgain
            version = version.apply(edit)
        added = {int(file.number) for edit in edits for _, file in edit.added}
        for file in version.files() if added else []:
            if int(file.number) in added:
                stamp = fs.stamp(self._directory.find_table(file.number))
                if stamp is None:
                    raise _ReadAgain
                file.expect(stamp, origin.is_same)
        if version.misordered():
            raise _ReadAgain
        return version

    def _extend(self, last_log: int, memtable: MemTable) -> None:
        with fs.ReadFile(self._directory.log(memtable.log_number)) as file:
            size = file.size()
            if size < memtable.log_size:
                raise _ReadAgain
            reader = LogReader(file.read, size)
            reader.resume_at(memtable.log_size)
            apply_log(memtable, reader, file.path, True)
            fault = diagnose(reader)
            if fault is not None:  # the last log may end in a record that is being written
                may_be_unfinished = fault.kind == TORN or is_being_written(reader)
                if not may_be_unfinished or memtable.log_number != last_log:
                    raise _ReadAgain


def _stamp_of(path: str) -> int:
    """Unlike fs.stamp(), open the file, so that on Windows a writer can soon replace the file."""
    with fs.ReadFile(path) as file:
        return file.stamp()
