"""Rebuilding a database from what is readable in it.

Every readable entry of every table and log is merged by sequence number into one new level, so
the newest readable version of a key wins wherever it was. The old files move to lost/: they are
linked there first, and leave the database only after the new MANIFEST is current. So a repair that
is cut short can simply be run again.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Unpack

from minilsm import fs
from minilsm.base.indexeddb import INDEXEDDB
from minilsm.base.public import publish
from minilsm.db import filenames
from minilsm.db.compaction.merge_job import MergeJob, Output
from minilsm.db.filenames import Directory
from minilsm.db.foreign.dialect import dialect_of
from minilsm.db.foreign.recognition import lock_remains, require_remains
from minilsm.db.options import OpenOptions, Options
from minilsm.db.read.caches import new_table_cache
from minilsm.db.read.merge import RunCursor
from minilsm.db.rescue.evidence import DataFile, Evidence
from minilsm.db.rescue.ordering import find_order
from minilsm.db.rescue.salvage import (
    DamagedFile,
    Entry,
    Progress,
    Report,
    TableFile,
    ignore,
    in_order,
)
from minilsm.db.rescue.summary_check import SummaryCheck
from minilsm.db.tree.messages import Messages
from minilsm.db.tree.obsolete import Remover
from minilsm.db.tree.version_set import install_version
from minilsm.db.version.edit import NUM_LEVELS, FileMeta, VersionEdit
from minilsm.db.version.version import Version, chains, total_size
from minilsm.errors import CorruptionError, StorageError, UnsupportedError
from minilsm.table.compression import NONE
from minilsm.table.cursor import BYPASS_CACHE, Source

_STEP = 1 << 20
_SORTED_AT_ONCE = 1 << 25
_ENTRY_BYTES = 200  # the overhead of an entry's Python objects


def repair(
    path: str | os.PathLike[str],
    *,
    progress: Progress | None = None,
    **options: Unpack[OpenOptions],
) -> Report:
    """Rebuild the database at `path` from what is readable, and report what was not.

    It deletes nothing: all the old files move to lost/. Where a newer value or a deletion is lost,
    an older value of that key may show again. A repair needs free space for a copy of the data.
    The options are those of DB.open. progress(done, total) is called with counts of bytes.
    """
    directory, checked = Directory(path), Options(options)
    if checked.read_only:
        raise ValueError("repair writes, so it cannot be read_only")
    has_comparator = not checked.order.bytewise

    def check() -> None:
        require_remains(directory)
        if not has_comparator:
            checked.use_order(find_order(directory))
        evidence = Evidence(directory, checked.order)
        if checked.order is INDEXEDDB:
            _require_placeable(evidence)

    lock = lock_remains(directory, checked.lock_timeout, check)
    try:
        return _Repair(directory, checked, progress).run()
    finally:
        lock.release()


def _require_placeable(evidence: Evidence) -> None:
    ends = (key for it in evidence.manifest.files.values() for key in (it.smallest, it.largest))
    stored = (entry[0] for it in evidence.data_files for _, entry in it.entries(ignore))
    for key in itertools.chain(ends, stored):
        INDEXEDDB.check(key)


class _Repair:
    def __init__(self, directory: Directory, options: Options, progress: Progress | None) -> None:
        self.directory = directory
        self.options = options
        self.order = options.order
        self.evidence = Evidence(directory, options.order)
        self.problems = self.evidence.problems
        manifest = self.evidence.manifest
        self.note = dialect_of(manifest, directory, self.evidence.files)
        directory.use_sst_suffix(self.note.sst)
        self.codec = options.codec or self.note.codec
        self.last_sequence = manifest.last_sequence or 0
        self.entries = 0
        highest = max([manifest.next_file_number, *(it[0] for it in self.evidence.files)])
        self.numbers = itertools.count(highest + 1)
        self.progress = progress or (lambda done, total: None)
        self.size = sum(fs.file_size(it.path) for it in self.evidence.data_files)

    def run(self) -> Report:
        directory = self.directory
        for other in self.evidence.lookalikes:
            reason = (
                f"it looks like a {other.kind} under another name, and is left alone; "
                "`minilsm dump` reads it"
            )
            self.problems.append(CorruptionError(reason, other.path))
        sound, unsound = self._inspect()
        interim = [file for it in unsound for file in self._rewrite(it)]
        files = self._merge(sound + interim)
        self._remove([directory.table(file.number) for file in interim])
        old = [path for _, _, path in self.evidence.files]
        damaged = {it.path for it in self.problems}
        to_keep = old + [directory.current] * fs.exists(directory.current)
        kept = directory.keep_in_lost_folder(sorted(to_keep, key=lambda path: path not in damaged))
        self._install(files)
        self._remove(old)
        self.progress(2 * self.size, 2 * self.size)
        lost = [os.path.join(directory.lost, name) for name in fs.list_dir(directory.lost)]
        return Report(
            problems=tuple(self.problems),
            files=len(self.evidence.data_files),
            entries=self.entries,
            kept=tuple(kept),
            lost_bytes=sum(map(fs.file_size, filter(fs.is_file, lost))),
        )

    def _remove(self, paths: list[str]) -> None:
        """A file that cannot be removed is warned of, and left for the next writer."""
        messages = Messages(self.directory.path)
        Remover(messages).remove(paths, is_last_try=True)
        messages.emit()

    def _inspect(self) -> tuple[list[FileMeta], list[DataFile]]:
        """Sort the files into tables that can be merged as they are, and the rest."""
        sound, unsound, done = [], [], 0
        for source in self.evidence.data_files:
            file = self._inspect_table(source) if source.kind == filenames.TABLE else None
            if file:
                sound.append(file)
            else:
                unsound.append(source)
            done += fs.file_size(source.path)
            self.progress(done, 2 * self.size)
        return sound, unsound

    def _inspect_table(self, source: DataFile) -> FileMeta | None:
        """Return the table's FileMeta if the table can be merged unchanged, else None."""
        if source.wanted is not None or source.number is None:
            return None
        problems_before = len(self.problems)
        first = last = None
        with fs.ReadFile(source.path) as file:
            table = TableFile(DamagedFile(file, self.problems.append))
            summary = SummaryCheck(table, self.order.equal)
            for block in table.blocks():
                summary.add(block)
                if self.codec is None and block.codec != NONE:
                    self.codec = block.codec
                ordered = True
                for key, tag, _ in block.entries:
                    entry = key, tag, b""
                    ordered = ordered and (last is None or in_order(last, entry, self.order))
                    first, last = first or entry, entry
                    self._count(tag)
                if not ordered:
                    self._report_disorder(source.path, block.offset)
        if len(self.problems) == problems_before:
            self.problems += summary.problems()
        if len(self.problems) > problems_before or not first or not last:
            return None
        return FileMeta(source.number, table.size, *first[:2], *last[:2])

    def _report_disorder(self, path: str, offset: int) -> None:
        if self.evidence.manifest.comparator is None:
            name = self.order.name.decode(errors="backslashreplace")
            raise UnsupportedError(
                f"{path} is not in the order of the comparator {name!r}; "
                "`minilsm export --salvage` reads it without one"
            )
        self.problems.append(CorruptionError("keys are out of order", path, offset))

    def _count(self, tag: int) -> None:
        self.entries += 1
        self.last_sequence = max(self.last_sequence, tag >> 8)

    def _rewrite(self, source: DataFile) -> Iterator[FileMeta]:
        """Write the readable entries of a log or a damaged table as sound tables."""
        is_uninspected = (
            source.kind == filenames.LOG or source.number is None or source.wanted is not None
        )
        entries: list[Entry] = []
        size = 0
        for _, entry in source.entries(
            self.problems.append if is_uninspected and not source.wanted else ignore
        ):
            if source.wanted is None or source.wanted(entry):
                if is_uninspected:  # otherwise _inspect_table() has counted the entry
                    self._count(entry[1])
                entries.append(entry)
                size += len(entry[0]) + len(entry[2]) + _ENTRY_BYTES
            if size >= _SORTED_AT_ONCE:
                yield from self._write_sorted(entries)
                entries, size = [], 0
        yield from self._write_sorted(entries)

    def _write_sorted(self, entries: list[Entry]) -> list[FileMeta]:
        by_key = self.order.sort_key_for([entry[0] for entry in entries])
        entries.sort(key=lambda entry: (by_key(entry[0]), -entry[1]))
        output = Output(self.directory, self.options.layout(NONE))
        try:
            if entries:
                output.open_table(next(self.numbers))
            for i, entry in enumerate(entries):
                if i == 0 or in_order(entries[i - 1], entry, self.order):
                    output.add(*entry)
            output.finish()
        except BaseException:
            with suppress(StorageError):
                output.discard()
            raise
        return output.files

    def _merge(self, files: list[FileMeta]) -> list[FileMeta]:
        options = self.options
        tables = new_table_cache(self.directory, options)
        sources: list[Source] = [
            RunCursor(run, tables, BYPASS_CACHE) for run in chains(0, files, self.order)
        ]
        layout = options.layout(self.codec or NONE)
        output = Output(self.directory, layout, options.table_size)
        job = MergeJob(sources, output, [], [])
        try:
            while not job.done:
                if job.needs_table:
                    job.open_table(next(self.numbers))
                job.step(_STEP)
                self.progress(self.size + min(output.size, self.size), 2 * self.size)
        except BaseException:
            with suppress(StorageError):
                output.discard()
            raise
        finally:
            job.close()
            tables.close()
        return output.files

    def _install(self, files: list[FileMeta]) -> None:
        level, size = 1, total_size(files)
        while size > self.options.level_size(level, size) and level < NUM_LEVELS - 1:
            level += 1
        edit = VersionEdit()
        edit.added.extend((level, file) for file in files)
        log_number = next(self.numbers)
        fs.write_file(self.directory.log(log_number), b"", "an empty log")
        version = Version(self.order, [], log_number, self.last_sequence).apply(edit)
        note = self.note._replace(codec=self.codec)
        install_version(self.directory, version, next(self.numbers), note)


publish(repair)
