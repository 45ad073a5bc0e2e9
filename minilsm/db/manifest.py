"""Reading CURRENT and the MANIFEST that it names."""

from __future__ import annotations

import errno

from minilsm import fs
from minilsm.db import filenames
from minilsm.db.filenames import Directory
from minilsm.db.log import LogReader
from minilsm.db.log_damage import TORN, diagnose
from minilsm.db.version import Version
from minilsm.db.version_edit import FileMeta, VersionEdit, decode_edit
from minilsm.errors import CorruptionError, NotFoundError, StorageError, UnsupportedError
from minilsm.keys import Order


def _refuse_rocksdb(directory: Directory) -> None:
    names = fs.list_dir(directory.path)
    if "IDENTITY" in names and any(name.startswith("OPTIONS-") for name in names):
        raise UnsupportedError(f"{directory.path} is a RocksDB database, not a LevelDB one")


def holds_database(directory: Directory) -> bool:
    """False means that there is no data here to lose."""
    _refuse_rocksdb(directory)
    # List first: a database that is being created gets its CURRENT before any log.
    files = directory.files()
    if fs.exists(directory.current):
        return True
    if any(kind in (filenames.LOG, filenames.TABLE) for _, kind, _ in files):
        raise CorruptionError("it is missing, and there are tables or logs", directory.current)
    return False


def require_database(directory: Directory) -> None:
    if not holds_database(directory):
        raise NotFoundError(f"there is no database at {directory.path}")


def require_remains(directory: Directory) -> None:
    """Raise unless there is at least a damaged database. An empty log is no proof."""
    _refuse_rocksdb(directory)
    if fs.exists(directory.current) and fs.read_file(directory.current).startswith(b"MANIFEST-"):
        return
    for _, kind, path in directory.files():
        if kind != filenames.LOG or LogReader(fs.read_file(path)).read() is not None:
            return
    raise NotFoundError(f"there is no database at {directory.path}")


def read_current(directory: Directory) -> tuple[str, bytes]:
    """Return the current MANIFEST's path and bytes."""
    text = fs.read_file(directory.current)
    while True:
        name = text.decode("latin-1").removesuffix("\n")
        parsed = filenames.parse(name)
        if not text.endswith(b"\n") or not parsed or parsed[0] != filenames.MANIFEST:
            raise CorruptionError("it does not name a MANIFEST", directory.current, 0)
        try:
            return directory.join(name), fs.read_file(directory.join(name))
        except StorageError as error:
            if error.errno != errno.ENOENT:
                raise
        before, text = text, fs.read_file(directory.current)
        if text == before:  # and not a live writer that has just moved on
            raise CorruptionError(f"it names {name}, which is missing", directory.current, 0)


def check_comparator(stored: bytes | None, order: Order, where: str) -> None:
    if stored is not None and stored != order.name:
        theirs, ours = (it.decode(errors="backslashreplace") for it in (stored, order.name))
        raise UnsupportedError(
            f"{where} is ordered by the comparator {theirs!r}, not by {ours!r}; "
            "read it with `minilsm export`, or give DB.open that comparator"
        )


class Manifest:
    """The sum of a MANIFEST's edits. It needs no key order until version() is called."""

    def __init__(self, path: str, data: bytes) -> None:
        self.path = path
        self.comparator: bytes | None = None
        self.codec: str | None = None
        self.log_number = 0
        self.prev_log_number = 0
        self.next_file_number = 0
        self.last_sequence: int | None = None
        self.files: dict[tuple[int, int], FileMeta] = {}  # by level and number

        reader = LogReader(data)
        while (record := reader.read()) is not None:
            try:
                self._apply(decode_edit(record))
            except CorruptionError as error:
                raise CorruptionError(error.reason, path, reader.start) from None
        fault = diagnose(reader)
        if fault and fault.kind != TORN:  # each edit is synced, so there can be no holes
            raise CorruptionError("a record is damaged", path, fault.offset)
        if not self.next_file_number or self.last_sequence is None:
            raise CorruptionError("it has no complete record of the database", path, reader.stop)
        self.torn_at: int | None = fault.offset if fault else None

    def _apply(self, edit: VersionEdit) -> None:
        for field, value in edit.scalars().items():
            setattr(self, field, value)
        for level_and_number in edit.deleted:
            self.files.pop(level_and_number, None)
        for level, file in edit.added:
            self.files[level, file.number] = file

    def table_numbers(self) -> set[int]:
        return {number for _, number in self.files}

    def needs_log(self, number: int) -> bool:
        return number >= self.log_number or number == self.prev_log_number

    def version(self, order: Order) -> Version:
        check_comparator(self.comparator, order, self.path)
        edit = VersionEdit()
        edit.added.extend((level, file) for (level, _), file in self.files.items())
        version = Version(order, [], self.log_number, self.last_sequence or 0).apply(edit)
        if problem := version.misordered():
            raise CorruptionError(problem, self.path)
        return version


def read_manifest(directory: Directory) -> Manifest:
    return Manifest(*read_current(directory))
