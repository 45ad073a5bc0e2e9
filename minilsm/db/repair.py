"""Rebuilding a database from what is readable in it.

Every readable entry of every table and log is merged by sequence number into one new level, so
the newest readable version of a key wins wherever it was. The old files are removed only after
the new MANIFEST is current, so a repair that is cut short can simply be run again.
"""

from __future__ import annotations

import itertools
import os
from typing import Unpack

from minilsm import fs
from minilsm.db import filenames
from minilsm.db.compaction import MergeJob, Output
from minilsm.db.filenames import Directory
from minilsm.db.merge import RunCursor
from minilsm.db.options import OpenOptions, Options
from minilsm.db.repair_evidence import Evidence
from minilsm.db.salvage import (
    Entry,
    Progress,
    Report,
    TableFile,
    batch_entries,
    in_order,
    read_path,
    records,
)
from minilsm.db.store import new_table_cache
from minilsm.db.version import SortedRun, Version, total_size
from minilsm.db.version_edit import NUM_LEVELS, FileMeta, VersionEdit
from minilsm.db.version_set import install_version
from minilsm.errors import CorruptionError, UnsupportedError
from minilsm.table.compression import NONE
from minilsm.table.cursor import BYPASS_CACHE, Source

_STEP = 1 << 20


def repair(
    path: str | os.PathLike[str],
    *,
    progress: Progress | None = None,
    **options: Unpack[OpenOptions],
) -> Report:
    """Rebuild the database at `path` from what is readable, and report what was not.

    The originals of damaged files are kept in lost/. Where a newer value or a deletion is lost,
    an older value of that key may show again. It needs free space for a copy of the data.
    The options are those of DB.open. progress(done, total) is told of the bytes.
    """
    directory, checked = Directory(path), Options(options)
    if checked.read_only:
        raise ValueError("repair writes, so it cannot be read_only")
    Evidence(directory, checked.order)  # so that what we refuse gets not even a LOCK file
    lock = fs.lock(directory.lock, checked.lock_timeout)
    try:
        return _Repair(directory, checked, progress).run()
    finally:
        lock.release()


class _Repair:
    def __init__(self, directory: Directory, options: Options, progress: Progress | None) -> None:
        self.directory = directory
        self.options = options
        self.order = options.order
        self.evidence = Evidence(directory, options.order)
        self.problems = self.evidence.problems
        self.codec = options.codec or self.evidence.codec
        self.last_sequence = self.evidence.last_sequence
        self.entries = 0
        highest = max([self.evidence.next_file_number, *(it[0] for it in directory.files())])
        self.numbers = itertools.count(highest + 1)
        self.progress = progress or (lambda done, total: None)
        self.size = sum(fs.file_size(path) for _, _, path in self.evidence.data_files)

    def run(self) -> Report:
        sound, unsound = self._inspect()
        sound += [file for kind, path in unsound for file in self._rewrite(kind, path)]
        files = self._merge(sound)
        damaged = dict.fromkeys(it.path for it in self.problems if it.path and fs.exists(it.path))
        kept = tuple(self.directory.keep_in_lost(path) for path in damaged)
        self._install(files)
        self.progress(2 * self.size, 2 * self.size)
        return Report(
            problems=tuple(self.problems),
            files=len(self.evidence.data_files),
            entries=self.entries,
            kept=kept,
        )

    def _inspect(self) -> tuple[list[FileMeta], list[tuple[str, str]]]:
        """Sort the files into tables that can be merged as they are, and the rest."""
        sound, unsound, done = [], [], 0
        for number, kind, path in self.evidence.data_files:
            file = self._inspect_table(number, path) if kind == filenames.TABLE else None
            if file:
                sound.append(file)
            else:
                unsound.append((kind, path))
            done += fs.file_size(path)
            self.progress(done, 2 * self.size)
        return sound, unsound

    def _inspect_table(self, number: int, path: str) -> FileMeta | None:
        known = len(self.problems)
        table = TableFile(path, self.problems.append)
        first = last = None
        for block in table.blocks():
            if self.codec is None and block.codec != NONE:
                self.codec = block.codec
            ordered = True
            for entry in block.entries:
                ordered = ordered and (last is None or in_order(last, entry, self.order))
                self._count(entry)
                first, last = first or entry, entry
            if not ordered and not self.evidence.order_is_known:
                name = self.order.name.decode(errors="backslashreplace")
                raise UnsupportedError(f"{path} is not in the order of the comparator {name!r}")
            if not ordered:
                self.problems.append(CorruptionError("keys are out of order", path, block.offset))
        if len(self.problems) > known or not first or not last:
            return None
        return FileMeta(number, len(table.data), *first[:2], *last[:2])

    def _count(self, entry: Entry) -> None:
        self.entries += 1
        self.last_sequence = max(self.last_sequence, entry[1] >> 8)

    def _rewrite(self, kind: str, path: str) -> list[FileMeta]:
        """Write the readable entries of a log or a damaged table as a sound table."""
        if kind == filenames.TABLE:
            table = TableFile(path, lambda already_noted: None)
            entries = [entry for block in table.blocks() for entry in block.entries]
        else:
            note = self.problems.append
            batches = records(path, read_path(path, note), batch_entries, note)
            entries = [entry for _, batch in batches for entry in batch]
            for entry in entries:
                self._count(entry)
        by_key = self.order.sort_key()
        entries.sort(key=lambda entry: (by_key(entry[0]), -entry[1]))
        output = Output(self.directory, self.numbers.__next__, self.options.layout(NONE))
        try:
            for i, entry in enumerate(entries):
                if i == 0 or in_order(entries[i - 1], entry, self.order):
                    output.add(*entry)
            output.finish()
        except BaseException:
            output.discard()
            raise
        return output.files

    def _merge(self, files: list[FileMeta]) -> list[FileMeta]:
        options = self.options
        tables = new_table_cache(self.directory, options)
        sources: list[Source] = [
            RunCursor(SortedRun(0, chain, self.order), tables, BYPASS_CACHE)
            for chain in self._chains(files)
        ]
        layout = options.layout(self.codec or NONE)
        output = Output(self.directory, self.numbers.__next__, layout, options.max_file_size)
        job = MergeJob(sources, output, [], [])
        try:
            while not job.done:
                job.step(_STEP)
                self.progress(self.size + min(output.size, self.size), 2 * self.size)
        except BaseException:
            output.discard()
            raise
        finally:
            job.close()
            tables.close()
        return output.files

    def _chains(self, files: list[FileMeta]) -> list[list[FileMeta]]:
        """As few sorted runs as possible, since the merge keeps a table of each open."""
        by_key = self.order.sort_key()
        chains: list[list[FileMeta]] = []
        for file in sorted(files, key=lambda file: by_key(file.smallest)):
            for chain in chains:
                if self.order.compare(chain[-1].largest, file.smallest) < 0:
                    chain.append(file)
                    break
            else:
                chains.append([file])
        return chains

    def _install(self, files: list[FileMeta]) -> None:
        level, room = 1, self.options.level1_size
        while total_size(files) > room and level < NUM_LEVELS - 1:
            level, room = level + 1, room * 10
        edit = VersionEdit()
        edit.added.extend((level, file) for file in files)
        new = {file.number for file in files}
        old = [path for number, _, path in self.directory.files() if number not in new]
        log_number = next(self.numbers)
        fs.write_file(self.directory.log(log_number), b"")
        version = Version(self.order, [], log_number, self.last_sequence).apply(edit)
        install_version(self.directory, version, next(self.numbers), self.codec)
        for path in old:
            fs.remove(path)
