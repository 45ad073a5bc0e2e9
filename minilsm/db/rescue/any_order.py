"""Reading a database whose comparator we lack, or that does not open."""

from __future__ import annotations

import errno
import logging
import os
from collections.abc import Generator, Iterator
from contextlib import contextmanager

from minilsm import fs
from minilsm.base.indexeddb import INDEXEDDB
from minilsm.base.keys import PUT, Order
from minilsm.base.public import publish
from minilsm.db import filenames
from minilsm.db.filenames import Directory
from minilsm.db.foreign.nested import no_database
from minilsm.db.foreign.recognition import check_contents, check_names, require_database
from minilsm.db.lifecycle.capture import Capture
from minilsm.db.lifecycle.recovery import Replay
from minilsm.db.rescue.access import Unreadable, readable_files
from minilsm.db.rescue.evidence import DataFile, Evidence
from minilsm.db.rescue.salvage import OnDamage
from minilsm.db.rescue.sorter import Sorter
from minilsm.db.version.manifest import explain_missing
from minilsm.errors import (
    CorruptionError,
    StaleError,
    StorageError,
    UnsupportedError,
    describe,
)

_ATTEMPTS = 100


def read_items(
    path: str | os.PathLike[str], salvage: bool = False, *, on_damage: OnDamage | None = None
) -> Generator[tuple[bytes, bytes], None, None]:
    """Yield the newest (key, value) of each key in bytewise order, whatever the comparator.

    Keys count as one only if their bytes are equal, or if they are an IndexedDB's 0 and -0. The
    database is not changed; a copy of its data is made in the temporary directory.

    With salvage=True it needs no CURRENT, MANIFEST or log, and yields the newest version that is
    readable. Whatever cannot be read is passed to on_damage as a CorruptionError, or without
    on_damage is logged as a warning.
    """
    directory = Directory(path)
    outdated: set[bytes] = set()
    with Sorter() as sorter:
        if salvage:
            report = on_damage or log_damage
            with reporting_changes(directory, report):
                _add_what_is_readable(sorter, directory, report)
        elif _add_database(sorter, directory) == INDEXEDDB.name:
            outdated = _outdated_spellings(sorter)
        previous = None
        for row in sorter.rows():
            if row.key != previous and -row.age & 0xFF == PUT and row.key not in outdated:
                yield row.key, sorter.value(row)
            previous = row.key


def _add_what_is_readable(sorter: Sorter, directory: Directory, report: OnDamage) -> None:
    live, others = survey(directory, report, Unreadable(report))
    for other in others:
        reason = "it has a name that is not the store's; `minilsm history` lists its entries"
        report(CorruptionError(reason, other.path))
    for number, file in enumerate(live):
        add_file(sorter, number, file, report)


@contextmanager
def reporting_changes(directory: Directory, report: OnDamage) -> Iterator[None]:
    """Report if a writer changes a MANIFEST during the `with` block.

    Tables that the writer adds after survey() are not read, although its later writes may be.
    """

    def manifests() -> list[int | None]:
        return [fs.stamp(it) for _, kind, it in directory.files() if kind == filenames.MANIFEST]

    before = manifests()
    yield
    if manifests() != before:
        reason = "a writer changed it meanwhile, so recent writes may be missing; read again"
        report(CorruptionError(reason, directory.path))


def log_damage(problem: CorruptionError) -> None:
    logging.getLogger("minilsm").warning("%s", describe(problem))


def survey(
    directory: Directory, report: OnDamage, unreadable: Unreadable
) -> tuple[list[DataFile], list[DataFile]]:
    """Return the files to read, and the tables and logs that are left out for their odd names."""
    check_names(directory)
    check_contents(directory, readable_files(directory, unreadable))
    evidence = _gather_evidence(directory, unreadable)
    live, others = evidence.data_files, evidence.lookalikes
    if not (evidence.files or others or unreadable.paths):
        # own_files() can reject a real table whose first block is cut short, so try every table.
        live = [DataFile(kind, it) for _, kind, it in directory.files() if kind == filenames.TABLE]
        if not live:
            raise no_database(directory)
    for problem in evidence.problems:
        if problem.path not in unreadable.paths:
            report(problem)
    if evidence.is_whole:
        return live, others
    for other in others:
        report(
            CorruptionError(
                f"it looks like a {other.kind} that is missing, and is read", other.path
            )
        )
    return live + others, []


def _gather_evidence(directory: Directory, unreadable: Unreadable) -> Evidence:
    """Start again if a writer removes a file between the listing and the reading."""
    for _ in range(_ATTEMPTS):
        try:
            return Evidence(directory, None, unreadable)
        except StorageError as error:
            if error.errno != errno.ENOENT:
                raise
    raise StaleError(f"a writer keeps removing files of {directory.path}; read a checkpoint of it")


def add_file(sorter: Sorter, number: int, file: DataFile, report: OnDamage) -> None:
    try:
        for offset, entry in file.entries(report):
            if file.wanted is None or file.wanted(entry):
                sorter.add(entry[0], entry[1], number, offset, entry[2])
    except UnsupportedError as error:
        report(CorruptionError(f"it cannot be read to its end: {error}", file.path))
    except StorageError as error:
        if error.filename != file.path:
            raise
        reason = f"it cannot be read to its end: {error.strerror}"
        if error.errno == errno.ENOENT:
            reason = "a writer removed it meanwhile, so keys may be missing or outdated; read again"
        report(CorruptionError(reason, file.path))


def _refuse(problem: CorruptionError) -> None:
    raise problem


def _add_database(sorter: Sorter, directory: Directory) -> bytes | None:
    """Return the name of the database's comparator."""
    require_database(directory)
    with Capture(directory) as capture:
        replay = Replay(capture, Order())
    replay.warn()
    memtable = replay.memtable
    for key, tag, value in zip(memtable.keys, memtable.tags, memtable.values, strict=True):
        sorter.add(key, tag, 0, 0, value or b"")
    for number in sorted(capture.manifest.table_numbers()):
        try:
            table = DataFile(filenames.TABLE, directory.find_table(number))
            for offset, (key, tag, value) in table.entries(_refuse):
                sorter.add(key, tag, number, offset, value)
        except StorageError as error:
            if error.errno != errno.ENOENT:
                raise
            raise explain_missing(directory, number) from None
    return capture.manifest.comparator


def _outdated_spellings(sorter: Sorter) -> set[bytes]:
    """In an IndexedDB, 0 and -0 are one key, and a write of either replaces the other."""
    minus_zero = bytes(7) + b"\x80"
    ranks = (INDEXEDDB.rank(it.key) for it in sorter.rows() if minus_zero in it.key)
    spellings: dict[bytes, list[tuple[int, bytes]]] = {it: [] for it in ranks if it is not None}
    for row in sorter.rows() if spellings else ():
        if (rank := INDEXEDDB.rank(row.key)) is not None and rank in spellings:
            spellings[rank].append((row.age, row.key))
    return {key for it in spellings.values() for key in {key for _, key in it} - {min(it)[1]}}


publish(read_items)
