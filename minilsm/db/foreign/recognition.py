"""Telling what a directory holds: a LevelDB database, a damaged one (*remains*), or neither.

RocksDB and Pebble use LevelDB's file names. Taken for a damaged LevelDB, either would be repaired
into an empty database, so every sign of them is a reason to refuse.
"""

from __future__ import annotations

import errno
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from minilsm import fs
from minilsm.db import filenames
from minilsm.db.filenames import Directory, Numbered
from minilsm.db.foreign.nested import no_database
from minilsm.db.log.batch import decode_batch
from minilsm.db.log.records import (
    BLOCK_SIZE,
    HEADER_SIZE,
    LAST,
    TYPE_OFFSET,
    LogReader,
    is_intact,
    starts_with_fragment,
)
from minilsm.db.version.edit import decode_edit
from minilsm.db.version.manifest import refuse_rocksdb
from minilsm.db.version.note import CODEC_PREFIX
from minilsm.errors import (
    CorruptionError,
    RocksDBRecord,
    StorageError,
    UnsupportedError,
)
from minilsm.table.format import FOOTER_SIZE, MAGIC, decode_footer, starts_with_block
from minilsm.table.index import read_metaindex

# A database's file numbers never run this far ahead of its MANIFEST's next file number. A file
# beyond this horizon probably has a date or a time for a name.
_HORIZON = 100_000
_FIRST_FULL_DATE = 10**7  # such as 20240101
_LARGEST_ADOPTED = 10**18  # a larger file number would leave too few for new files

_OTHER_MAGIC = (
    bytes.fromhex("f7cff485b741e288"),  # RocksDB's block-based tables,
    bytes.fromhex("6495bf6396224282"),  # plain,
    bytes.fromhex("b8138f7aeb18344f"),  # old plain
    bytes.fromhex("7378f1c5d0896792"),  # and cuckoo
    bytes.fromhex("f09faab3f09faab3"),  # Pebble's
)
# Their log fragments have LevelDB's header, or add the log's number, or Pebble's synced offset too.
_OTHER_HEADER_SIZES = (7, 11, 19)
_TELLING_FILES = {  # files that only RocksDB or Pebble write: patterns of the name and the contents
    re.compile("OPTIONS-[0-9]+"): rb"(?s).*(rocksdb|pebble)_version",
    re.compile("IDENTITY"): rb"[0-9a-f-]{16,64}\s*\Z",
    re.compile(r"marker\.(manifest|format-version)\.[0-9]+\..+"): rb"",
}


@contextmanager
def _if_readable() -> Iterator[None]:
    """A file that is gone or damaged is no sign of anything."""
    try:
        yield
    except StorageError as error:
        if error.errno not in (errno.ENOENT, errno.EISDIR, errno.EIO):
            raise


def _has_our_manifest(directory: Directory) -> bool:
    manifests = (path for _, kind, path in directory.files() if kind == filenames.MANIFEST)
    return any(CODEC_PREFIX in fs.read_file(path) for path in manifests)


def check_names(directory: Directory) -> None:
    names = [name for name in fs.list_dir(directory.path) if not name.endswith(".ldb")]
    if "IDENTITY" in names and any(name.startswith("OPTIONS-") for name in names):
        refuse_rocksdb(directory, "IDENTITY and OPTIONS")
    for pattern, contents in _TELLING_FILES.items():
        for name in filter(pattern.fullmatch, names):
            with _if_readable(), fs.ReadFile(directory.join(name)) as file:
                if re.match(contents, file.read(0, 4096)):
                    # Any application might name a file IDENTITY, and put that file in minilsm's
                    # database.
                    if not (name == "IDENTITY" and _has_our_manifest(directory)):
                        refuse_rocksdb(directory, name)


def check_contents(directory: Directory, files: list[Numbered] | None = None) -> None:
    """Raise if one of `files`, by default any file, holds what only RocksDB or Pebble write.

    Call this before writing or deleting where minilsm was not the last writer.
    """
    has_current = fs.exists(directory.current)
    for _, kind, path in directory.files() if files is None else files:
        with _if_readable():
            # With a CURRENT, the MANIFEST tells whose database this is, so a log's start is enough.
            is_quick = kind == filenames.LOG and has_current
            if _starts_with_other_fragment(path) if is_quick else is_rocksdb_file(path, kind):
                refuse_rocksdb(directory, path)


def is_rocksdb_file(path: str, kind: str) -> bool:
    """Whether the file, taken for one of this kind, holds what only RocksDB or Pebble write."""
    if kind == filenames.TABLE:
        return _is_rocksdb_table(path)
    if kind == filenames.LOG:
        return _starts_with_other_fragment(path) or _has_other_record(path, decode_batch)
    return kind == filenames.MANIFEST and _has_other_record(path, decode_edit)


def _is_rocksdb_table(path: str) -> bool:
    with fs.ReadFile(path) as file, suppress(CorruptionError):
        size = file.size()
        footer = file.read(max(size - FOOTER_SIZE, 0), FOOTER_SIZE)
        if footer.endswith(_OTHER_MAGIC):
            return True
        listed = read_metaindex(file.read, path, decode_footer(footer, size)[0], size)
        # A RocksDB table can have LevelDB's footer, but the names of its meta blocks give it away.
        return any(name.startswith(b"rocksdb.") for name, _, _ in listed)
    return False


def _has_other_record(path: str, decode: Callable[[bytes], object]) -> bool:
    with fs.ReadFile(path) as file, suppress(CorruptionError):
        try:
            for record in iter(LogReader(file.read, file.size()).read, None):
                decode(record)
        except RocksDBRecord:
            return True
    return False


def _starts_with_other_fragment(path: str) -> bool:
    """Whether the log starts with an intact fragment of a type that LevelDB does not have.

    RocksDB and Pebble use LevelDB's checksum, which also covers their longer headers.
    """
    with fs.ReadFile(path) as file:
        block = file.read(0, BLOCK_SIZE)
    if len(block) < HEADER_SIZE or block[TYPE_OFFSET] <= LAST:
        return False
    size = int.from_bytes(block[4:TYPE_OFFSET], "little")
    return any(is_intact(block, 0, header + size) for header in _OTHER_HEADER_SIZES)


def _is_table(path: str) -> bool:
    with fs.ReadFile(path) as file:
        ending = file.read(max(file.size() - len(MAGIC), 0), len(MAGIC))
        return ending == MAGIC or starts_with_block(file.read, file.size())


def is_unmistakable(file: Numbered) -> bool:
    """Whether the file has LevelDB's contents, and not just one of LevelDB's names."""
    _, kind, path = file
    with _if_readable():
        return _is_table(path) if kind == filenames.TABLE else starts_with_fragment(path)
    return False


def _is_stray(file: Numbered, next_file_number: int) -> bool:
    if file[0] < next_file_number + _HORIZON:
        return False
    return file[0] >= _LARGEST_ADOPTED or not is_unmistakable(file)


def own_files(files: list[Numbered], next_file_number: int = 0) -> list[Numbered]:
    """Drop the files that have a LevelDB name by chance, lest new files be numbered after them.

    `next_file_number` is the MANIFEST's, or 0 if that number is not known.
    """
    if next_file_number:  # beyond the horizon, only a log can hold the database's data
        far = next_file_number + _HORIZON
        files = [it for it in files if it[0] < far or it[1] == filenames.LOG]
    else:
        next_file_number = next((it[0] for it in reversed(files) if not _is_stray(it, 0)), 0)
    return [it for it in files if not _is_stray(it, next_file_number)]


def _holds_data(file: Numbered) -> bool:
    if file[1] not in (filenames.LOG, filenames.TABLE) or _is_stray(file, 0):
        return False
    with _if_readable():
        return file[1] == filenames.TABLE or fs.file_size(file[2]) > 0
    return True


def holds_database(directory: Directory) -> bool:
    """False means that there is no data here to lose."""
    check_names(directory)
    if fs.exists(directory.current):
        return True
    # Look again after listing: a database that is being created gets its CURRENT before any log.
    files = directory.files()
    if fs.exists(directory.current):
        return True
    if any(map(_holds_data, files)):
        check_contents(directory)
        _refuse_lone_logs(directory)
        raise CorruptionError("it is missing, and there are tables or logs", directory.current)
    # Even an empty log may be the live log of a RocksDB, unless its name could be a date.
    if any(number < _FIRST_FULL_DATE for number, _, _ in files):
        _refuse_lone_logs(directory)
    return False


def require_database(directory: Directory) -> None:
    if not holds_database(directory):
        raise no_database(directory)


def require_remains(directory: Directory, beyond_doubt: bool = False) -> None:
    """Raise unless there is a LevelDB database, whole or damaged.

    With `beyond_doubt`, a table or log counts only if its contents are LevelDB's too.
    """
    check_names(directory)
    check_contents(directory)
    if fs.exists(directory.current) and fs.read_file(directory.current).startswith(b"MANIFEST-"):
        return
    for file in directory.files():
        if is_unmistakable(file) or (not beyond_doubt and _holds_data(file)):
            _refuse_lone_logs(directory)
            return
    raise no_database(directory)


def _refuse_lone_logs(directory: Directory) -> None:
    """RocksDB and Pebble can keep their logs apart, unlocked, and those may look just like ours."""
    if any(fs.exists(directory.join(name)) for name in ("LOCK", "CURRENT", "LOG")):
        return
    if all(kind == filenames.LOG for _, kind, _ in directory.files()):
        raise UnsupportedError(
            f"{directory.path} has logs and no other file of a database, so it may be the wal_dir "
            "of a RocksDB or Pebble; nothing was changed. `minilsm export --salvage` reads the "
            "logs. If they are LevelDB's, create an empty file named LOCK there and try again"
        )


def lock_remains(directory: Directory, timeout: float, check: Callable[[], object]) -> fs.FileLock:
    """Take the lock, and leave not even a LOCK file in a directory that `check` refuses."""
    if not fs.exists(directory.lock):
        check()
    lock = fs.take_lock(directory.lock, timeout)
    try:
        check()
    except BaseException:
        lock.release()
        raise
    return lock
