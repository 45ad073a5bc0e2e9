"""What can still be learnt from CURRENT and the MANIFEST: the key order, and which files are live.

An obsolete table that was not yet deleted may hold a value whose deletion has since been compacted
away, and reading the table would bring that value back. So a table that the MANIFEST does not list
is read only if the MANIFEST may have lost that table's entry. A problem then reports which keys may
be affected.
"""

from __future__ import annotations

import errno
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack
from typing import NamedTuple

from minilsm import fs
from minilsm.base.keys import BYTEWISE_NAME, Order
from minilsm.db import filenames
from minilsm.db.filenames import Directory
from minilsm.db.foreign.recognition import own_files
from minilsm.db.foreign.stale_logs import stale_logs
from minilsm.db.rescue.access import readable_files
from minilsm.db.rescue.kinds import kind_by_contents
from minilsm.db.rescue.salvage import (
    DamagedFile,
    Entry,
    OnDamage,
    TableFile,
    batch_entries,
    ignore,
    key_range,
    records,
)
from minilsm.db.version.edit import FileMeta, decode_edit
from minilsm.db.version.manifest import Manifest, check_comparator, read_current
from minilsm.errors import CorruptionError, StorageError

_NAME_OFFSET = 9  # in a MANIFEST: after the record's header, the field's tag and its length
_ANY_KEY = "so any key may be missing or show an older value"


class DataFile(NamedTuple):
    """A table or a log."""

    kind: str
    path: str
    number: int | None = None  # None if its name is not that of a table or log
    known_size: int = 0  # of a log: this many bytes are known to have been whole records
    wanted: Callable[[Entry], bool] | None = None  # picks the entries to use; None means all

    def entries(self, report: OnDamage) -> Iterator[tuple[int, Entry]]:
        """Each readable entry, wanted or not, with the offset of its block or record."""
        with fs.ReadFile(self.path) as opened:
            if self.kind == filenames.TABLE:
                blocks = TableFile(DamagedFile(opened, report)).blocks()
                groups: Iterator[tuple[int, list[Entry]]] = (
                    (it.offset, it.entries) for it in blocks
                )
            else:
                file = DamagedFile(
                    opened, lambda problem: report(_with_consequence(problem, _ANY_KEY))
                )
                groups = records(file, batch_entries, self.known_size)
            for offset, entries in groups:
                for entry in entries:
                    yield offset, entry


def _with_consequence(problem: CorruptionError, consequence: str) -> CorruptionError:
    return CorruptionError(f"{problem.reason}, {consequence}", problem.path, problem.offset)


class Evidence:
    """The live files of a damaged database, in `data_files`, and the `problems` found.

    If `order` is given, this raises for a database in another order. Files in `unreadable` count as
    missing. `lookalikes` are files with other names that are tables or logs by their contents.
    """

    def __init__(
        self, directory: Directory, order: Order | None, unreadable: Container[str] = ()
    ) -> None:
        self.problems: list[CorruptionError] = []
        self.manifest = Manifest(directory.current)  # the sum of all intact edits
        self.is_whole = False  # no edit, log or table is lost, as far as can be told
        self._directory = directory
        self._deleted: set[int] = set()
        self._trusted_below = 0  # the MANIFEST is reliable for the tables below this number
        self._unreadable = unreadable
        self._unopened: list[StorageError] = []  # from files that may be renamed tables
        # This listing comes first. In a later one, a live writer's new files would seem strays.
        others = {directory.join(it) for it in fs.list_dir(directory.path)}
        files = readable_files(directory, unreadable)
        self._read_manifest([it[2] for it in files if it[1] == filenames.MANIFEST], order)
        self.files = own_files(files, self.manifest.next_file_number)
        # Opening and closing a LOCK file would release any lock that this process has on the file.
        # On Windows, even asking what CURRENT is can keep the database's owner from replacing
        # CURRENT.
        others -= {directory.lock, directory.current, *(path for _, _, path in self.files)}
        self.lookalikes = self._recognise(sorted(others))
        self._order = order or (Order() if self.manifest.comparator == BYTEWISE_NAME else None)
        self.data_files = self._find_live_files()

    def _recognise(self, paths: list[str]) -> list[DataFile]:
        """Return the files that are tables or logs by their contents."""
        found = []
        for path in filter(fs.is_file, paths):
            try:
                fs.check_readable(path, wait=False)
                with fs.ReadFile(path) as file:
                    kind = kind_by_contents(DamagedFile(file, ignore))
            except StorageError as error:
                if error.errno in (errno.EACCES, errno.EBUSY):
                    self._unopened.append(error)
                elif error.errno != errno.ENOENT:
                    raise
            else:
                if kind in (filenames.TABLE, filenames.LOG):
                    found.append(DataFile(kind, path))
        return found

    def _check_manifest_opens(self, path: str) -> bytes:
        """Stands in for reading in read_current(). This does not wait twice for a busy file."""
        fs.check_readable(path, wait=path not in self._unreadable)
        return b""

    def _read_manifest(self, paths: list[str], order: Order | None) -> None:
        directory, problem = self._directory, None
        try:
            if not fs.exists(directory.current):
                raise CorruptionError("it is missing", directory.current)
            paths = [read_current(directory, self._check_manifest_opens)[0]]
        except CorruptionError as error:
            problem = error
        except StorageError as error:
            if error.filename not in self._unreadable:
                raise
            problem = CorruptionError("it cannot be opened", error.filename)
        damage: list[CorruptionError] = []
        for path in reversed(paths):  # newest first, but the newest may be unfinished
            self.manifest, self._deleted, self._trusted_below = Manifest(path), set(), 0
            damage = self._apply_edits(path)
            if order is not None:
                check_comparator(self.manifest.comparator or damaged_name(path, order), order, path)
            if self.manifest.is_complete():
                break
        self.is_whole = self.manifest.is_complete() and not damage
        self.problems += [problem, *damage] if problem else damage
        if not self._trusted_below:
            lack = CorruptionError("it has no complete record", self.manifest.path, 0)
            last = self.problems.pop() if self.problems else lack
            why = "and obsolete files cannot be told from live ones"
            if order is not None and self.manifest.comparator is None:
                why = f"the order is taken to be {order.name.decode(errors='replace')}, {why}"
            self.problems.append(
                _with_consequence(last, f"{why}, so any key may show an older value")
            )

    def _apply_edits(self, path: str) -> list[CorruptionError]:
        damage: list[CorruptionError] = []
        with fs.ReadFile(path) as file:
            for _, edit in records(DamagedFile(file, damage.append), decode_edit):
                self.manifest.apply(edit)
                self._deleted |= {number for _, number in edit.deleted}
                self._deleted -= {it.number for _, it in edit.added}  # moved, not deleted
                if not damage and self.manifest.is_complete():
                    self._trusted_below = self.manifest.next_file_number
        return damage

    def _find_live_files(self) -> list[DataFile]:
        manifest, listed = self.manifest, self.manifest.table_numbers()
        tables = {n: path for n, kind, path in reversed(self.files) if kind == filenames.TABLE}
        logs = {n: path for n, kind, path in self.files if kind == filenames.LOG}
        live = [DataFile(filenames.TABLE, tables[n], n) for n in sorted(listed & tables.keys())]
        missing = []
        for file in manifest.files.values():
            if file.number not in tables:
                if renamed := self._find_renamed(file):
                    live.append(renamed)
                else:
                    missing.append(file)
                    reason = (
                        f"the table is missing, with the {key_range(file.smallest, file.largest)}"
                    )
                    self.problems.append(
                        CorruptionError(reason, self._directory.table(file.number))
                    )
        was_closed = manifest.note is not None and manifest.note.closed
        if manifest.log_number not in (0, *logs):
            reason = f"the log is missing; if it held writes, {_ANY_KEY.removeprefix('so ')}"
            self.problems.append(CorruptionError(reason, self._directory.log(manifest.log_number)))
            self.is_whole = False
        needed = {number: path for number, path in logs.items() if manifest.needs_log(number)}
        live_logs = [
            DataFile(filenames.LOG, path, number, manifest.known_size(number))
            for number, path in needed.items()
        ]
        self._report_stale_logs(needed)
        last = self._check_sequence(live_logs)
        if manifest.log_number == 0 and manifest.note is None and tables.keys() - listed:
            self.is_whole = False  # the MANIFEST may have been cut off after its first record
        if not self.is_whole or (missing and not was_closed):
            for number in sorted(tables.keys() - listed - self._deleted):
                if not (self.is_whole and self._is_uncommitted(tables[number], last)):
                    live.append(self._unlisted(number, tables[number], missing))
        self.is_whole &= not missing
        return live + live_logs

    def _report_stale_logs(self, logs: dict[int, str]) -> None:
        """They are read all the same, as they may hold the only copy of a damaged table's keys."""
        reason = "another program has already recovered this log, so a deleted key may come back"
        with ExitStack() as opened:
            files = {n: opened.enter_context(fs.ReadFile(path)) for n, path in logs.items()}
            for number in stale_logs(self.manifest, files):
                self.problems.append(CorruptionError(reason, logs[number]))

    def _check_sequence(self, logs: list[DataFile]) -> int:
        """Report gaps in the logs' sequence numbers, and return the last sequence number.

        A gap shows that writes are lost even if no file looks damaged.
        """
        last = self.manifest.last_sequence
        for log in logs:
            damage: list[CorruptionError] = []  # reported later, when the log is salvaged
            for offset, (_, tag, _) in log.entries(damage.append):
                if last is not None and tag >> 8 > last + 1 and not damage:
                    reason = f"writes before this record are lost, {_ANY_KEY}"
                    self.problems.append(CorruptionError(reason, log.path, offset))
                    self.is_whole = False
                last = max(last or 0, tag >> 8)
                damage.clear()
        return last or 0

    def _is_uncommitted(self, path: str, last: int) -> bool:
        """Whether the table's first entry is newer than sequence `last`. If so, report that."""
        ends = _first_and_last(DataFile(filenames.TABLE, path))
        if ends is None or ends[0][1] >> 8 <= last:
            return False
        reason = (
            "it is newer than the MANIFEST and the logs, as from a load that did not finish, and "
            f"is not read; it has the {key_range(ends[0][0], ends[1][0])}"
        )
        self.problems.append(CorruptionError(reason, path))
        return True

    def _unlisted(self, number: int, path: str, missing: list[FileMeta]) -> DataFile:
        table, order = DataFile(filenames.TABLE, path, number), self._order
        if number >= self._trusted_below:
            if self._trusted_below and (ends := _first_and_last(table)):
                keys = key_range(ends[0][0], ends[1][0])
                reason = f"the MANIFEST does not list it; it is read all the same, for the {keys}"
                self.problems.append(CorruptionError(reason, path))
            return table

        # The table is most likely obsolete, but may have been unfinished at the last intact edit.
        # So use only the entries that are newer than that edit, or in a missing table's range.
        def wanted(entry: Entry) -> bool:
            return entry[1] >> 8 > (self.manifest.last_sequence or 0) or any(
                order
                and order.compare(it.smallest, entry[0]) <= 0 <= order.compare(it.largest, entry[0])
                for it in missing
            )

        return table._replace(wanted=wanted)

    def _find_renamed(self, file: FileMeta) -> DataFile | None:
        stated = (file.smallest, file.smallest_tag), (file.largest, file.largest_tag)
        for other in self.lookalikes:
            if fs.file_size(other.path) == file.size and _first_and_last(other) == stated:
                self.lookalikes.remove(other)
                reason = f"this is the missing table {file.number} under another name, and is read"
                self.problems.append(CorruptionError(reason, other.path))
                return other
        for error in self._unopened:  # repair must not go on without what may be this table
            if fs.file_size(error.filename) == file.size and error.filename not in self._unreadable:
                raise error
        return None


def _first_and_last(table: DataFile) -> tuple[tuple[bytes, int], tuple[bytes, int]] | None:
    """The key and tag of the table's first and last readable entry."""
    first = last = None
    for _, entry in table.entries(ignore):
        first, last = first or entry[:2], entry[:2]
    return (first, last) if first and last else None


def damaged_name(path: str, order: Order) -> bytes | None:
    """Return the comparator's name in a damaged MANIFEST, if the name is clearly not `order`'s."""
    with fs.ReadFile(path) as file:
        data = DamagedFile(file, ignore).read(0, _NAME_OFFSET + 256)
    if len(data) <= _NAME_OFFSET or data[_NAME_OFFSET - 2] != 1:
        return None
    name = data[_NAME_OFFSET : _NAME_OFFSET + data[_NAME_OFFSET - 1]]
    differences = sum(a != b for a, b in zip(data[_NAME_OFFSET:], order.name, strict=False))
    unprintable = sum(not 32 <= byte < 127 for byte in name)
    # A few wrong bytes in the expected name do not make it another comparator's name.
    is_another = (
        differences > (len(name) // 2 if len(name) == len(order.name) else 1) and unprintable <= 1
    )
    return name if is_another and len(name) == data[_NAME_OFFSET - 1] else None
