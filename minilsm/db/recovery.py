"""Reading a database's state from its directory, without changing a byte of it.

The state is the MANIFEST's tables plus the writes in the logs that it still needs. Those are
replayed in order, up to the first point at which a crash lost something, so the result is always
a prefix of the history. Another process may be writing all the while.
"""

from __future__ import annotations

import errno
import logging
from typing import Final, final

from minilsm import fs
from minilsm.db import filenames
from minilsm.db.batch import decode_batch
from minilsm.db.filenames import Directory
from minilsm.db.log import LogReader
from minilsm.db.log_damage import DAMAGE, TORN, diagnose, has_one_wrong_byte
from minilsm.db.manifest import Manifest, read_current, read_manifest
from minilsm.db.memtable import MemTable
from minilsm.errors import CorruptionError, Error, StaleError, StorageError
from minilsm.keys import Order

_ATTEMPTS: Final = 1000


def missing_table(directory: Directory, number: int) -> CorruptionError:
    return CorruptionError("the table is missing", directory.table(number))


def explain_missing(directory: Directory, number: int) -> Error:
    """For a reader that cannot find a table: has the writer moved on, or is the table lost?"""
    if number in read_manifest(directory).table_numbers():
        return missing_table(directory, number)
    return StaleError(
        f"the writer has compacted {directory.table(number)} away; call refresh() and read again"
    )


@final
class Capture:
    """The MANIFEST, the file names and the open logs of one moment. The caller close()s it."""

    def __init__(self, directory: Directory) -> None:
        self.directory: Final = directory
        self.logs: dict[int, fs.ReadFile] = {}
        self.files: list[tuple[int, str, str]] = []
        try:
            path, data = self._open_logs_between_edits()
            self.manifest: Manifest = Manifest(path, data)
        except BaseException:
            self.close()
            raise
        for number in [it for it in self.logs if not self.manifest.needs_log(it)]:
            self.logs.pop(number).close()

    def close(self) -> None:
        while self.logs:
            self.logs.popitem()[1].close()

    def missing_tables(self) -> list[int]:
        present = {number for number, kind, _ in self.files if kind == filenames.TABLE}
        return sorted(self.manifest.table_numbers() - present)

    def _open_logs_between_edits(self) -> tuple[str, bytes]:
        # A writer deletes a file only after an edit. If there was none, we have every log.
        after = read_current(self.directory)
        for _ in range(_ATTEMPTS):
            before = after
            self.close()
            self.files = self.directory.files()
            for number, kind, path in self.files:
                if kind == filenames.LOG:
                    try:
                        self.logs[number] = fs.ReadFile(path)
                    except StorageError as error:
                        if error.errno != errno.ENOENT:
                            raise
            after = read_current(self.directory)
            if after == before:
                return after
        raise StaleError(f"{self.directory.path} changes too fast to read; refresh or open again")


@final
class Replay:
    """The writes of a Capture's logs, in a memtable."""

    def __init__(self, capture: Capture, order: Order) -> None:
        manifest = capture.manifest
        self.memtable: Final = MemTable(order, manifest.log_number, manifest.last_sequence or 0)
        self.cut_logs: Final[list[str]] = []  # those with intact records that were not replayed
        self.clean_size: int | None = None  # of the last log, if nothing but zeros follows
        self._is_first = True
        self._suspect: CorruptionError | None = None
        if manifest.log_number != 0 and manifest.log_number not in capture.logs:
            # A log is deleted only after the edit that frees it is synced: one of them is lost.
            if manifest.torn_at is not None:
                raise CorruptionError("the last record is damaged", manifest.path, manifest.torn_at)
            raise CorruptionError(
                "the log is missing, or the MANIFEST has lost its end",
                capture.directory.log(manifest.log_number),
            )
        for number in sorted(capture.logs):
            file = capture.logs[number]
            if self.cut_logs or not self._replay(file):
                self.cut_logs.append(file.path)
            self._is_first = False

    def _replay(self, file: fs.ReadFile) -> bool:
        """Return False if the history ends before the file does."""
        reader = LogReader(file.read_all())
        self.clean_size = None
        while (record := reader.read()) is not None:
            try:
                sequence, batch = decode_batch(record)
            except CorruptionError as error:
                raise CorruptionError(error.reason, file.path, reader.start) from None
            if reader.start == 0 and not self._is_first and sequence > self.memtable.sequence + 1:
                if self._suspect is not None:
                    raise self._suspect
                _warn(file.path, 0, "the log before it lost its end")
                return False
            self.memtable.apply(batch, sequence)
        fault = diagnose(reader)
        if fault is None:
            self.clean_size = int(reader.end)
            return True
        if fault.kind == TORN and has_one_wrong_byte(reader.data, fault.offset):
            # No crash does that. If it would cost us a whole later log, it is worth reporting.
            self._suspect = CorruptionError("a record is damaged", file.path, fault.offset)
        seen = reader.data[fault.offset : fault.resume]
        if fault.kind == TORN or file.read(fault.offset, len(seen)) != seen:
            return True  # cut short by a crash, or being written as we read it
        if fault.kind == DAMAGE:
            raise CorruptionError("a record is damaged", file.path, fault.offset)
        _warn(file.path, fault.offset, "it has a hole of zeros")
        return False


def _warn(path: str, offset: int, why: str) -> None:
    logging.getLogger("minilsm").warning(
        "%s: recovery ends at offset %d because %s, as after a power cut; "
        "opening for writing keeps the log in lost/",
        path,
        offset,
        why,
    )


@final
class Recovered:
    """Everything that opening needs from the directory."""

    def __init__(self, directory: Directory, order: Order) -> None:
        capture = Capture(directory)
        try:
            self.version = capture.manifest.version(order)
            for number in capture.missing_tables():
                raise missing_table(directory, number)
            self.replay = Replay(capture, order)
            self.log_numbers = sorted(capture.logs)
        finally:
            capture.close()
        self.codec = capture.manifest.codec
        numbers = [number + 1 for number, _, _ in capture.files]
        self.next_file_number = max([capture.manifest.next_file_number, *numbers])
