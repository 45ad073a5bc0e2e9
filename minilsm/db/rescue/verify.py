"""Checking a whole database, and listing all that is wrong with it."""

from __future__ import annotations

import errno
import logging
import os
from itertools import pairwise

from minilsm import fs
from minilsm.base.coding import hash32
from minilsm.base.indexeddb import INDEXEDDB, built_in_order, can_place, unknown_key_error
from minilsm.base.keys import Comparator, Order
from minilsm.base.public import publish
from minilsm.db import filenames
from minilsm.db.filenames import Directory
from minilsm.db.foreign.recognition import check_contents, own_files, require_database
from minilsm.db.lifecycle.capture import Capture
from minilsm.db.lifecycle.recovery import Replay
from minilsm.db.options import Options
from minilsm.db.rescue.access import Unreadable, readable_files
from minilsm.db.rescue.ordering import find_order
from minilsm.db.rescue.salvage import (
    DamagedFile,
    DataBlock,
    Entry,
    Progress,
    Report,
    TableFile,
    batch_entries,
    in_order,
    records,
)
from minilsm.db.rescue.summary_check import SummaryCheck
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.manifest import check_comparator, missing_table, read_manifest
from minilsm.errors import CorruptionError, StorageError, UnsupportedError
from minilsm.table.reader import is_stated_size


def verify(
    path: str | os.PathLike[str],
    *,
    comparator: Comparator | None = None,
    progress: Progress | None = None,
) -> Report:
    """Check every checksum, the order of all keys, the tables' summaries and the levels.

    It changes nothing and may run beside a writer. A log's torn last record, which a crash may
    leave, is no problem. progress(done, total) is called with counts of bytes.
    """
    check = _Check(Directory(path), Options({"comparator": comparator}).order)
    tables = check.manifest_and_logs()
    total, done = sum(size for _, size, _ in tables), 0
    for number, size, file in tables:
        check.table(number, file)
        done += size
        if progress:
            progress(done, total)
    if check.unplaced is not None:
        logging.getLogger("minilsm").warning(
            "%s: the order of some keys was not checked: %s",
            check.directory.path,
            unknown_key_error(check.unplaced),
        )
    return Report(problems=tuple(check.problems), files=check.files, entries=check.entries)


class _Check:
    def __init__(self, directory: Directory, order: Order) -> None:
        self.directory = directory
        self.order = order
        self.problems: list[CorruptionError] = []
        self.unreadable = Unreadable(self.problems.append)
        self.files = self.entries = 0
        self.unplaced: bytes | None = None  # an IndexedDB key of a type whose order we do not know

    def manifest_and_logs(self) -> list[tuple[int, int, FileMeta | None]]:
        """Return the number, size and MANIFEST entry of each table that is to be checked."""
        try:
            require_database(self.directory)
            capture = Capture(self.directory)
        except (CorruptionError, StorageError) as error:
            if isinstance(error, CorruptionError):
                self.problems.append(error)
            elif error.errno != errno.EBUSY:
                raise
            else:  # report the busy file now, as it may be released before it is tried again
                self.unreadable.add(error)
            check_contents(self.directory, readable_files(self.directory, self.unreadable))
            self._settle_order(None)
            return self._all_files()
        with capture:
            self._settle_order(capture.manifest.comparator)
            check_comparator(capture.manifest.comparator, self.order, capture.manifest.path)
            try:
                capture.manifest.version(self.order)
            except CorruptionError as error:
                self.problems.append(error)
            except UnsupportedError:  # a table's first or last key is of an unknown type
                if self.order is not INDEXEDDB:
                    raise
            problems_before = len(self.problems)
            for number, log in sorted(capture.logs.items()):
                self._log(log, capture.manifest.known_size(number))
            if len(self.problems) == problems_before:
                self._replay(capture)
        return [(file.number, file.size, file) for file in capture.manifest.files.values()]

    def _settle_order(self, name: bytes | None) -> None:
        if not self.order.bytewise:  # so a comparator was given
            return
        if name is None:
            self.order = find_order(self.directory, self.unreadable)
        else:
            self.order = built_in_order(name)

    def _is_placed(self, key: bytes) -> bool:
        if self.order is INDEXEDDB and not can_place(key):
            self.unplaced = key
            return False
        return True

    def _is_same_key(self, a: bytes, b: bytes) -> bool:
        return self.order.equal(a, b) if self._is_placed(a) and self._is_placed(b) else a == b

    def table(self, number: int, file: FileMeta | None) -> None:
        path = self.directory.find_table(number)
        # Once one file has been busy, test the others without waiting for them.
        if self.unreadable.paths and path in self.unreadable:
            return
        try:
            opened = fs.ReadFile(path)
        except StorageError as error:
            if error.errno == errno.EBUSY:
                self.unreadable.add(error)
            elif error.errno != errno.ENOENT:
                raise
            elif file and number in read_manifest(self.directory).table_numbers():
                self.problems.append(missing_table(self.directory, number))
            return  # otherwise a writer has compacted the table away meanwhile
        with opened:
            self._table(opened, file)

    def _table(self, opened: fs.ReadFile, file: FileMeta | None) -> None:
        problems_before = len(self.problems)
        table = TableFile(DamagedFile(opened, self.problems.append))
        self.files += 1
        first: Entry | None = None
        previous: DataBlock | None = None
        summary = SummaryCheck(table, self._is_same_key)
        for block in table.blocks():
            summary.add(block)
            if not block.entries:
                continue
            self.entries += len(block.entries)
            first = first or block.entries[0]
            if reason := self._block_problem(table, previous, block):
                self.problems.append(CorruptionError(reason, table.path, block.offset))
            previous = block
        if len(self.problems) == problems_before:
            self.problems += summary.problems()
        if file and len(self.problems) == problems_before:
            found = first and previous and (*first[:2], *previous.entries[-1][:2])
            stated = file.smallest, file.smallest_tag, file.largest, file.largest_tag
            if found != stated or not is_stated_size(table.size, file.size):
                reason = "its size or key range is not what the MANIFEST says"
                self.problems.append(CorruptionError(reason, table.path))

    def _block_problem(
        self, table: TableFile, previous: DataBlock | None, block: DataBlock
    ) -> str | None:
        order, entries = self.order, block.entries
        run = previous.entries[-1:] + entries if previous else entries
        if order is INDEXEDDB:
            run = [it for it in run if self._is_placed(it[0])]
        if not all(in_order(before, after, order) for before, after in pairwise(run)):
            return "keys are out of order"
        floor, ceiling = previous.index_key if previous else None, block.index_key
        for low, high in (floor, entries[0][0]), (entries[-1][0], ceiling):
            if low is not None and high is not None:
                if self._is_placed(low) and self._is_placed(high) and order.compare(low, high) > 0:
                    return "the index does not lead to this block's keys"
        if table.filter and order.bytewise:
            if not all(table.filter.may_contain(block.offset, hash32(it[0])) for it in entries):
                return "the filter rejects a key of this block"
        return None

    def _all_files(self) -> list[tuple[int, int, FileMeta | None]]:
        tables: list[tuple[int, int, FileMeta | None]] = []
        for number, kind, path in own_files(readable_files(self.directory, self.unreadable)):
            if kind == filenames.TABLE:
                tables.append((number, fs.file_size(path), None))
            elif kind == filenames.LOG:
                with fs.ReadFile(path) as log:
                    self._log(log, 0)
        return tables

    def _log(self, log: fs.ReadFile, known_size: int) -> None:
        self.files += 1
        file = DamagedFile(log, self.problems.append)
        for _, entries in records(file, batch_entries, known_size, report_torn=False):
            self.entries += len(entries)
            for key, _, _ in entries:
                self._is_placed(key)

    def _replay(self, capture: Capture) -> None:
        try:
            for path in Replay(capture, self.order).cut_logs:
                self.problems.append(CorruptionError("writes before this log are lost", path))
        except CorruptionError as error:
            self.problems.append(error)


publish(verify)
