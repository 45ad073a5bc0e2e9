"""A write-ahead log, and making it durable.

Records are appended under the writer's mutex. sync() runs outside that mutex, under the log's own:
writers that append while one fsync runs are all covered by the next.
"""

from __future__ import annotations

import copy
import errno
from sys import is_finalizing
from typing import Final, final

from mypy_extensions import i64

from minilsm import fs
from minilsm.base.mutex import Mutex
from minilsm.base.waiting import new_gate
from minilsm.db.filenames import Directory
from minilsm.db.log.records import LogWriter
from minilsm.errors import StorageError


@final
class WriteAheadLog:
    def __init__(
        self,
        directory: Directory,
        number: int,
        size: int,
        previous: WriteAheadLog | None,
        never_mapped: bool,
        is_joined: bool = False,
    ) -> None:
        """Continue after the first `size` bytes of log `number`, creating it if need be.

        A memory-mapped log is padded with zeros, which `never_mapped` avoids. A joined log is one
        that other processes append to as well. It must exist already, and is never truncated.
        """
        self.number: Final = number
        path = directory.log(number)
        file: fs.WriteFile
        if is_joined:
            file = fs.JoinedFile(path, directory.check_held)
        else:
            file = fs.open_log(path, size, not never_mapped)
        self.writer: Final = LogWriter(file, size)
        self.never_mapped = never_mapped
        self._directory: Final = directory
        self._mutex: Final = Mutex()  # guards the fields below
        self._previous = previous  # the older log, until a table holds its writes
        self._synced: i64 = 0
        self._under_way = new_gate()  # each fsync holds a new lock, for others to wait on
        self._name_synced = False
        self._retired = False
        self.failure: BaseException | None = None

    def sync(self, size: i64, what: str, is_current: bool = True) -> None:
        """Make the first `size` bytes durable, and all older logs.

        If the log `is_current`, no other process can have removed it, so raise if it is gone.
        """
        # If an fsync is under way, wait on _under_way and not on the mutex. The mutex is not fair,
        # and a thread queued for the mutex could not leave once another's fsync had covered its
        # write. At exit, do not wait: a daemon thread may have frozen while holding _under_way.
        self._mutex.enter()  # takes no lock, but raises if waiting would never end
        waited = None
        while self._synced < size and self._under_way is not waited and not is_finalizing():
            waited = self._under_way
            with waited:
                pass
        if self._synced >= size > 0:  # and the older logs were synced before that
            return
        self._mutex.run(self._sync_with_previous, size, what, is_current)

    def _sync_with_previous(self, size: i64, what: str, is_current: bool) -> None:
        if self._previous is not None:
            self._previous.sync(self._previous.writer.size, "the previous log", is_current)
        if not self._retired and self._synced < size:
            self._sync_all(what, is_current)

    def _sync_all(self, what: str, is_current: bool) -> None:
        # After a failed fsync the kernel may drop the pages, and a retry would falsely succeed.
        if self.failure is not None:
            self._directory.check_held()
            code = self.failure.errno if isinstance(self.failure, OSError) else errno.EIO
            raise StorageError(code, "an earlier sync failed", self.writer.file.path)
        gate = new_gate()
        with gate:
            self._under_way = gate
            size = self.writer.size
            try:
                self.writer.file.sync(what)
                if is_current:
                    self._check_in_place()
                if not self._name_synced:
                    fs.sync_dir(self._directory.path, "a log's name")
                    self._name_synced = True
            except BaseException as error:
                self.failure = error
                raise
            self._synced = size

    def watch(self) -> None:
        """Count the log as broken if it is no longer the database's. Hold the writer's mutex."""
        try:
            self._check_in_place()
        except StorageError as error:
            if error.errno != errno.ESTALE:
                raise
            self.failure = copy.copy(error)  # without the traceback

    def _check_in_place(self) -> None:
        self._directory.check_held()
        if self.writer.file.is_removed():
            self._directory.give_up()
            self._directory.check_held()

    def previous(self) -> WriteAheadLog | None:
        return self._previous

    def broken(self) -> bool:
        previous = self._previous
        return self.failure is not None or (previous is not None and previous.broken())

    def trim(self) -> None:
        """Cut the padding of zeros off this log, and pad neither it nor later logs again."""
        self.never_mapped = True
        self.writer.trim()

    def retire_previous(self) -> None:
        """The writes of all older logs are now in a durable table."""
        self._mutex.run(self._close_previous, True)

    def close(self, retired: bool = False) -> None:
        self._mutex.run(self._close, retired)

    def _close_previous(self, retired: bool) -> None:
        if self._previous is not None:
            self._previous.close(retired)
            if retired:
                self._previous = None

    def _close(self, retired: bool) -> None:
        self._close_previous(retired)
        self._retired |= retired
        self.writer.file.close()
