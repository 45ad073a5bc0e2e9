"""Reading CURRENT and the MANIFEST that it names."""

from __future__ import annotations

import errno
from collections.abc import Callable
from typing import NoReturn

from minilsm import fs
from minilsm.base.keys import Order
from minilsm.db import filenames
from minilsm.db.filenames import Directory
from minilsm.db.log.damage import TORN, Fault, diagnose
from minilsm.db.log.records import read_bytes
from minilsm.db.version.edit import FileMeta, VersionEdit, decode_edit
from minilsm.db.version.note import Note
from minilsm.db.version.version import Version
from minilsm.errors import (
    CorruptionError,
    Error,
    NotRepairable,
    RocksDBRecord,
    StaleError,
    StorageError,
    UnsupportedError,
)


def read_current(
    directory: Directory, read: Callable[[str], bytes] = fs.read_file
) -> tuple[str, bytes]:
    """Return the current MANIFEST's path and bytes."""
    text = fs.read_file(directory.current)
    while True:
        # Git on Windows turns the line's ending into CR LF.
        name = text.decode("latin-1").removesuffix("\n").removesuffix("\r")
        parsed = filenames.parse(name)
        if not text.endswith(b"\n") or not parsed or parsed[0] != filenames.MANIFEST:
            raise _bad_current(directory, "it does not name a MANIFEST")
        try:
            return directory.join(name), read(directory.join(name))
        except StorageError as error:
            if error.errno != errno.ENOENT:
                raise
        before, text = text, fs.read_file(directory.current)
        if text == before:  # otherwise a live writer has just started a new MANIFEST
            raise _bad_current(directory, f"it names {name}, which is missing")


def _bad_current(directory: Directory, reason: str) -> CorruptionError:
    kinds = {kind for _, kind, _ in directory.files()}
    if kinds & {filenames.MANIFEST, filenames.TABLE, filenames.LOG}:
        return CorruptionError(reason, directory.current, 0)
    reason += (
        "; the directory has no MANIFEST, table or log, so none of the data is there. "
        "If it is a copy, copy the database again with all its files"
    )
    return NotRepairable(reason, directory.current, 0)


def check_comparator(stored: bytes | None, order: Order, where: str) -> None:
    if stored is not None and stored != order.name:
        theirs, ours = (it.decode(errors="backslashreplace") for it in (stored, order.name))
        raise UnsupportedError(
            f"{where} is ordered by the comparator {theirs!r}, not by {ours!r}; "
            "read it with `minilsm export`, with --salvage if it is damaged, "
            "or give DB.open that comparator"
        )


class Manifest:
    """The sum of a MANIFEST's edits. It needs no key order until version() is called."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.comparator: bytes | None = None
        self.codec: str | None = None
        self.note: Note | None = None  # the last edit's; None if another program wrote that edit
        # Whether minilsm 0.1 wrote the MANIFEST, or goleveldb copied 0.1's pointer.
        self.predates_notes = False
        self.log_number = 0
        self.prev_log_number = 0
        self.next_file_number = 0
        self.last_sequence: int | None = None
        self.files: dict[tuple[int, int], FileMeta] = {}  # by level and number
        self.torn: Fault | None = None

    def apply(self, edit: VersionEdit) -> None:
        for field, value in edit.scalars().items():
            if field != "note":
                setattr(self, field, value)
        self.note = edit.note
        self.predates_notes |= edit.predates_notes and edit.next_file_number is not None
        for level_and_number in edit.deleted:
            self.files.pop(level_and_number, None)
        for level, file in edit.added:
            self.files[level, file.number] = file

    def end_with(self, fault: Fault | None) -> None:
        """Note what follows the last whole record. Each edit is synced, so it cannot be a hole."""
        if fault and fault.kind != TORN:
            raise CorruptionError("a record is damaged", self.path, fault.offset)
        self.torn = fault

    def is_complete(self) -> bool:
        return self.next_file_number > 0 and self.last_sequence is not None

    def known_size(self, log_number: int) -> int:
        """How many bytes at the start of this log are whole records, going by the note."""
        return self.note.log_size if self.note and log_number == self.log_number else 0

    def unordered_below(self) -> int:
        """See version.py. After another program's writes, no table's number shows its age."""
        return self.note.unordered_below if self.note else max(self.table_numbers(), default=-1) + 1

    def table_numbers(self) -> set[int]:
        return {number for _, number in self.files}

    def needs_log(self, number: int) -> bool:
        return number >= self.log_number or number == self.prev_log_number

    def version(self, order: Order) -> Version:
        check_comparator(self.comparator, order, self.path)
        edit = VersionEdit()
        edit.added.extend((level, file) for (level, _), file in self.files.items())
        empty = Version(order, [], self.log_number, self.last_sequence or 0, self.unordered_below())
        version = empty.apply(edit)
        if problem := version.misordered():
            raise CorruptionError(problem, self.path)
        return version


def refuse_rocksdb(directory: Directory, sign: str) -> NoReturn:
    raise UnsupportedError(
        f"{directory.path} is a RocksDB or Pebble database, not a LevelDB one, going by {sign}; "
        "nothing was changed, and their own tools (`ldb`, `pebble`) can read it"
    )


def parse_manifest(directory: Directory, path: str, data: bytes) -> Manifest:
    manifest, reader = Manifest(path), read_bytes(data)
    while (record := reader.read()) is not None:
        try:
            manifest.apply(decode_edit(record))
        except RocksDBRecord:
            refuse_rocksdb(directory, path)
        except CorruptionError as error:
            raise CorruptionError(error.reason, path, reader.start) from None
    manifest.end_with(diagnose(reader))
    if not manifest.is_complete():
        raise CorruptionError("it has no complete record of the database", path, reader.stop)
    return manifest


def read_manifest(directory: Directory) -> Manifest:
    return parse_manifest(directory, *read_current(directory))


def missing_table(directory: Directory, number: int) -> CorruptionError:
    return CorruptionError("the table is missing", directory.table(number))


def explain_missing(directory: Directory, number: int) -> Error:
    """For a reader that cannot find its table: has the writer moved on, or is the table lost?"""
    directory.check_held()
    path = directory.find_table(number)
    if fs.exists(path) or not fs.exists(directory.current):
        return StaleError(f"{directory.path} has been replaced; call refresh() and read again")
    if number in read_manifest(directory).table_numbers():
        return missing_table(directory, number)
    return StaleError(f"the writer has compacted {path} away; call refresh() and read again")
