"""Reading a database's state from its directory, without changing a byte of it.

The state is the MANIFEST's tables plus the writes in the logs that the MANIFEST still needs. Those
are replayed in order, up to the first point at which a crash lost something, so the result is
always a prefix of the history. Another process may be writing all the while.
"""

from __future__ import annotations

from typing import Final, final

from mypy_extensions import i64

from minilsm import fs
from minilsm.base.keys import Order
from minilsm.base.logs import WARNING, log_message
from minilsm.cache.tiered import ShardedLRUCache
from minilsm.db.filenames import TABLE, Directory, Numbered
from minilsm.db.foreign.dialect import dialect_of, wrote_last
from minilsm.db.foreign.recognition import check_contents
from minilsm.db.foreign.stale_logs import stale_logs
from minilsm.db.lifecycle.capture import Capture
from minilsm.db.log.batch import decode_batch
from minilsm.db.log.damage import (
    DAMAGE,
    HOLE,
    TORN,
    Fault,
    bytes_before_zeros,
    diagnose,
    has_one_wrong_byte,
    is_being_written,
)
from minilsm.db.log.records import LogReader
from minilsm.db.memtable import MemTable
from minilsm.db.options import Options
from minilsm.db.read.placing import check_indexeddb_keys
from minilsm.db.version.manifest import missing_table
from minilsm.errors import CorruptionError, StaleError
from minilsm.table.cursor import BYPASS_CACHE, TableCursor
from minilsm.table.reader import ReadContext, Table


@final
class Replay:
    """Replays a Capture's logs into a memtable. log/damage.py defines TORN, HOLE and DAMAGE."""

    def __init__(self, capture: Capture, order: Order) -> None:
        manifest = capture.manifest
        self.memtable: Final = MemTable(order, manifest.log_number, manifest.last_sequence or 0)
        self.warnings: Final[list[str]] = []
        self.to_keep: Final[list[str]] = []  # files with dropped bytes, to be saved in lost/
        self.cut_logs: Final[list[str]] = []  # logs with intact records that were not replayed
        # Where the last log's records end, if it has no gaps and only zeros follow them.
        self.intact_log_size: int | None = None
        self.replayed_sizes: Final[dict[int, int]] = {}  # how much of each log, by its number
        self.stale_logs: Final = stale_logs(manifest, capture.logs)
        self._replayed_size: i64 = 0  # of the present log
        self._first_sequence: i64 = -1  # of the first record replayed
        self._next_sequence: i64 = self.memtable.sequence + 1  # that the next record should have
        # A log's last record looked damaged, not torn. This is raised if the next log skips writes.
        self._damaged_tail: CorruptionError | None = None
        self._is_outdated: Final = capture.is_outdated
        self._stopped_at_load = False
        if manifest.torn is not None:
            self._drop(manifest.path, manifest.torn.offset, manifest.torn.skipped, "it is torn")
        numbers = sorted(capture.logs)
        for number in numbers:
            file = capture.logs[number]
            reader = LogReader(file.read, file.size())
            if number in self.stale_logs:
                size = bytes_before_zeros(reader, 0, reader.size)
                self._drop(file.path, 0, size, "another program has already recovered them")
            elif self.cut_logs:
                self._cut(file.path, reader, 0, "an earlier log has lost writes")
            elif not self._stopped_at_load:
                self._replay(file, reader, manifest.known_size(number), number == numbers[0])
                self.replayed_sizes[number] = int(self._replayed_size)
        if manifest.torn is not None or self.cut_logs:
            self.to_keep.extend(capture.unlisted_tables())
        if manifest.log_number not in numbers:
            self._check_missing_log(capture)

    def warn(self) -> None:
        for warning in self.warnings:
            log_message(WARNING, warning)

    def _replay(
        self, file: fs.ReadFile, reader: LogReader, known_size: int, is_first: bool
    ) -> None:
        self.intact_log_size, self._replayed_size = None, 0
        gap: Fault | None = None  # what lies between the last record and the next
        has_gaps = False
        while True:
            record = reader.read()
            if record is not None:
                try:
                    sequence, batch = decode_batch(record)
                except CorruptionError as error:
                    raise CorruptionError(error.reason, file.path, reader.start) from None
                record = None  # it may be large
                if reader.start == 0 and sequence > self._next_sequence and self._is_outdated():
                    # A load bypasses the log, and one may have been committed since the MANIFEST
                    # was read. Stop here, so as not to show later writes without that load.
                    self._stopped_at_load = True
                    return
                if gap is not None:
                    if sequence != self._next_sequence:
                        break
                    # No write is missing: another program has appended after a torn record.
                    self._drop(file.path, gap.offset, gap.skipped, "they are an unfinished write")
                    gap, has_gaps = None, True
                elif reader.start == 0 and not is_first and sequence > self.memtable.sequence + 1:
                    if self._damaged_tail is not None:
                        raise self._damaged_tail
                    self._cut(file.path, reader, 0, "the log before it lost its end")
                    return
                elif reader.start > 0 and sequence != self._next_sequence:
                    if reader.start < known_size:
                        raise CorruptionError(
                            "a record is out of sequence", file.path, reader.start
                        )
                    has_gaps = True  # as after a write that failed in LevelDB
                self._first_sequence = (
                    sequence if self._first_sequence < 0 else self._first_sequence
                )
                self._next_sequence = sequence + len(batch.keys)
                self.memtable.apply(batch, sequence)
                self._replayed_size = reader.end
            elif gap is not None:
                break
            else:
                gap = diagnose(reader, known_size)
                if gap is None:
                    self.intact_log_size = None if has_gaps else int(reader.end)
                    return
                if reader.end < known_size:
                    what = (
                        "it is shorter than"
                        if reader.size < known_size
                        else "a record is damaged in"
                    )
                    reason = f"{what} the {known_size} bytes that close() left"
                    raise CorruptionError(reason, file.path, gap.offset)
                if is_being_written(reader) or file.size() != reader.size:
                    return
                if gap.kind == TORN:
                    if has_one_wrong_byte(reader):  # a crash never changes just one byte
                        self._damaged_tail = _damaged(file.path, gap)
                    self._drop(file.path, gap.offset, gap.skipped, "its last record is incomplete")
                    return
                reader.resume_at(gap.resume)
        if gap.kind == DAMAGE:
            raise _damaged(file.path, gap)
        assert gap.kind == HOLE
        self._cut(file.path, reader, gap.offset, "it has a hole of zeros")

    def _cut(self, path: str, reader: LogReader, offset: int, why: str) -> None:
        """End the replay here. The rest of this log, and all later logs, are dropped."""
        self.cut_logs.append(path)
        self.intact_log_size = None
        self._drop(path, offset, bytes_before_zeros(reader, offset, reader.size), why)

    def _drop(self, path: str, offset: int, size: int, why: str) -> None:
        if size > 0:
            self.warnings.append(
                f"{path}: recovery drops {size} bytes near offset {offset} because {why}, as after "
                "a crash; opening for writing keeps the original in lost/"
            )
            if path not in self.to_keep:
                self.to_keep.append(path)

    def _check_missing_log(self, capture: Capture) -> None:
        """The MANIFEST's log is missing. Raise if there is a sign that writes are lost.

        The log's absence alone is no error: goleveldb deletes an empty log without an edit, and
        people copy databases without their log.
        """
        manifest = capture.manifest
        path, note = capture.directory.log(manifest.log_number), manifest.note
        is_ours = wrote_last(manifest, capture.directory)
        follows = (manifest.last_sequence or 0) + 1
        if self._first_sequence > follows or any(
            _is_newer(it, self.memtable.sequence) for it in capture.unlisted_tables()
        ):
            lost = True
        else:
            lost = is_ours and not (note is not None and note.closed and note.log_size == 0)
            if manifest.log_number == 0:  # no log is named
                if not (is_ours or manifest.files or capture.files[1:]):
                    self.warnings.append(f"{capture.directory.path} has no log and no tables")
                return
        # The torn edit must be damage, as a log is deleted only after its edit has been synced.
        if manifest.torn is not None:
            raise CorruptionError("the last record is damaged", manifest.path, manifest.torn.offset)
        if lost:
            reason = "the log is missing, or the MANIFEST has lost its end"
            raise CorruptionError(reason, path if manifest.log_number else manifest.path)
        if self._first_sequence != follows:
            self.warnings.append(f"{path} is missing; if it held writes, they are not here")


def _damaged(path: str, fault: Fault) -> CorruptionError:
    return CorruptionError("a record is damaged", path, fault.offset)


def _is_newer(path: str, sequence: i64) -> bool:
    """Whether a finished table holds a write after `sequence`."""
    try:
        file = fs.PooledFile(path, 0, fs.Pool(), StaleError)
        table = Table(file, file.size(), 0, ReadContext(Order(), ShardedLRUCache(0, 0)))
        cursor = TableCursor(table, BYPASS_CACHE)
        valid = cursor.seek(None)
        while valid and cursor.tag >> 8 <= sequence:
            valid = cursor.next()
    except (CorruptionError, StaleError):
        return False
    return valid


@final
class Recovered:
    """Everything that opening needs from the directory."""

    def __init__(self, directory: Directory, options: Options, stamp_tables: bool = False) -> None:
        with Capture(directory, stamp_tables) as capture:
            order = options.settle_order(capture.manifest.comparator)
            self.version = capture.manifest.version(order)
            for number in capture.missing_tables():
                raise missing_table(directory, number)
            self.replay = Replay(capture, order)
            self.log_numbers = sorted(capture.logs)
        self.manifest = capture.manifest
        self.origin = capture.origin
        self.listing = capture.listing
        self.note = dialect_of(capture.manifest, directory, capture.files)
        numbers = [number + 1 for number, _, _ in capture.files]
        self.next_file_number = max([capture.manifest.next_file_number, *numbers])


@final
class Recovery:
    """Recovers one directory, and lets a dry run stand in for the next recovery.

    So an opening replays the log only once, even if it must check the database before it locks it.
    """

    def __init__(self, directory: Directory, options: Options) -> None:
        self.directory: Final = directory
        self.options: Final = options
        self._dry_run: tuple[object, Recovered] | None = None  # with the fingerprint before it
        # If so, a writer whose LOCK was removed may still be appending to the log.
        self.lacked_lock_file = False

    def try_out(self) -> None:
        """Raise what for_writing() would, without needing a lock."""
        had_lock_file, before = fs.exists(self.directory.lock), self._fingerprint()
        self.lacked_lock_file = self.lacked_lock_file or not had_lock_file
        recovered = self.for_writing()
        # A writer that came meanwhile may fill its mapped log without changing the fingerprint.
        if had_lock_file or not fs.exists(self.directory.lock):
            self._dry_run = before, recovered

    def for_reading(self) -> Recovered:
        return self._take_dry_run() or Recovered(self.directory, self.options)

    def for_writing(self) -> Recovered:
        """Also check that the database is one that minilsm may change."""
        if (recovered := self._take_dry_run()) is not None:
            return recovered
        directory, options = self.directory, self.options
        try:
            recovered = Recovered(directory, options)
        except CorruptionError:
            # The error's message advises a repair, which would damage a database of RocksDB or
            # Pebble. So first rule those out.
            check_contents(directory)
            raise
        if recovered.manifest.note is None:
            check_contents(directory, _possibly_foreign_files(recovered))
        check_indexeddb_keys(directory, options, recovered.version, recovered.replay.memtable)
        return recovered

    def end_opening(self) -> None:
        self._dry_run, self.lacked_lock_file = None, False

    def _take_dry_run(self) -> Recovered | None:
        dry_run, self._dry_run = self._dry_run, None
        return dry_run[1] if dry_run is not None and dry_run[0] == self._fingerprint() else None

    def _fingerprint(self) -> object:
        """Return something that any opening for writing, and any write, changes."""
        files = self.directory.files()
        growing = [path for _, kind, path in files if kind != TABLE]
        return files, fs.stamps([self.directory.current, *growing])


def _possibly_foreign_files(recovered: Recovered) -> list[Numbered]:
    """Return the files that might be RocksDB's or Pebble's.

    A MANIFEST that lists tables of those stores has extra fields, and recovery would have failed on
    them. Recovery succeeded, so this MANIFEST and the tables that it lists should be LevelDB's.
    Return all other files and, to be safe, the newest listed table.
    """
    manifest = recovered.manifest
    known = set(sorted(manifest.table_numbers())[:-1])
    return [
        (number, kind, path)
        for number, kind, path in recovered.listing
        if (number not in known if kind == TABLE else path != manifest.path)
    ]
