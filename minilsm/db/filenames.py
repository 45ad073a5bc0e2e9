"""The names in a database directory. Any other name is not ours, and is left alone."""

from __future__ import annotations

import errno
import os
import re
from typing import Final

from minilsm import fs
from minilsm.errors import StorageError

LOG = "log"
TABLE = "table"
MANIFEST = "manifest"
TEMPORARY = "temporary"

# From this number on, a log's name has no leading zero, so the name could be a date, as in
# 240101.log.
FIRST_DATE = 100_000
MAX_FILE_NUMBER = (1 << 62) - 1

Numbered = tuple[int, str, str]  # a file's number, kind and path

_KINDS: Final = {".ldb": TABLE, ".sst": TABLE, ".log": LOG, ".dbtmp": TEMPORARY}


def parse(name: str) -> tuple[str, int] | None:
    """The kind and number of a numbered file. The number is padded with zeros to six digits."""
    kind: str | None = MANIFEST
    if name.startswith("MANIFEST-"):
        digits = name[len("MANIFEST-") :]
    else:
        dot = name.rfind(".")
        digits, kind = name[:dot], _KINDS.get(name[dot:])
    if kind is None or not (6 <= len(digits) <= 19 and digits.isascii() and digits.isdigit()):
        return None
    number = int(digits)
    if number > MAX_FILE_NUMBER or (len(digits) > 6 and digits.startswith("0")):
        return None
    return kind, number


def _is_dated_text_log(number: int, kind: str, path: str) -> bool:
    """Whether a file such as 20240101.log is someone's text, and not a write-ahead log.

    A write-ahead log never looks like text, since its first sequence number has zero bytes.
    """
    if kind != LOG or number < FIRST_DATE:
        return False
    try:
        with fs.ReadFile(path) as file:
            return re.fullmatch(rb"[\t-\r\x1b -\xff]+", file.read(0, 64)) is not None
    except StorageError as error:
        if error.errno not in (errno.ENOENT, errno.EBUSY):  # EBUSY: a log in use, on Windows
            raise
        return False


def _has_database_files(path: str) -> bool:
    return os.path.isdir(path) and any(it == "CURRENT" or parse(it) for it in fs.list_dir(path))


class Directory:
    """The paths of one database. They are absolute, so a later chdir is harmless."""

    def __init__(self, path: str | bytes | os.PathLike[str] | os.PathLike[bytes]) -> None:
        name = os.fsdecode(path)
        if not name:
            raise ValueError("the path is empty")
        # "~" means the home directory, unless a database exists under the literal name.
        if name.startswith("~") and not _has_database_files(name):
            name = os.path.expanduser(name)
        self.given = name if os.path.isabs(name) else os.path.join(os.getcwd(), name)
        self._uses_sst = False
        self._has_sst: bool | None = None  # whether files() ever saw a .sst; None before any call
        self.held: fs.FileLock | None = None  # the lock, if the database is open for writing
        self.resolve()

    def resolve(self) -> None:
        """Follow symbolic links as they are now."""
        self.path = fs.real_path(self.given)
        self._prefix = os.path.join(self.path, "")
        self.current = self.join("CURRENT")
        self.lock = self.join("LOCK")
        self.shared = self.join("LOCK.shared")  # see db/sharing/
        self.lost = self.join("lost")

    def take_lock(self, timeout: float, is_shared: bool) -> fs.FileLock:
        lock = self.held = fs.take_lock(self.lock, timeout, is_shared)
        if self.given != self.path:
            lock.watch_alias(self.given)
        return lock

    def use_sst_suffix(self, is_used: bool) -> None:
        """Choose the ending of new tables: .sst, or else .ldb."""
        self._uses_sst = is_used

    def is_lost(self) -> bool:
        """Whether the lock was released, or the database was removed or replaced."""
        return self.held is not None and self.held.is_lost()

    def is_gone(self) -> bool:
        """Whether the directory, or all that is in it, has been removed."""
        return not (fs.exists(self.lock) or fs.exists(self.current))

    def give_up(self) -> None:
        """The files were removed or replaced within the directory, so check_held() now raises."""
        if self.held is not None:
            self.held.give_up()

    def check_held(self) -> None:
        """Raise if the database was removed or replaced since the writer locked it."""
        if self.held is not None:
            self.held.check()

    def join(self, name: str) -> str:
        return self._prefix + name

    def log(self, number: int) -> str:
        return self.join(f"{number:06}.log")

    def table(self, number: int) -> str:
        """The path for a new table."""
        return self.join(f"{number:06}.{'sst' if self._uses_sst else 'ldb'}")

    def find_table(self, number: int) -> str:
        """The path of an existing table, which may have either ending."""
        if self._has_sst is False and not self._uses_sst:  # saves a system call for each table
            return self.table(number)
        for ending in (".ldb", ".sst"):
            if fs.exists(path := self.join(f"{number:06}{ending}")):
                return path
        return self.table(number)

    def manifest(self, number: int) -> str:
        return self.join(f"MANIFEST-{number:06}")

    def temporary(self, number: int) -> str:
        return self.join(f"{number:06}.dbtmp")

    def files(self) -> list[Numbered]:
        """Each numbered file, in order."""
        files = self._numbered(fs.list_dir(self.path))
        self._has_sst = self._has_sst or any(it[2].endswith(".sst") for it in files)
        return files

    def log_numbers(self) -> list[int]:
        """In order. It is much quicker than files() where there are many tables."""
        names = [it for it in fs.list_dir(self.path) if it.endswith(".log")]
        return [number for number, _, _ in self._numbered(names)]

    def _numbered(self, names: list[str]) -> list[Numbered]:
        files: list[Numbered] = []
        for name in sorted(names):  # which leaves the sort below little to do
            if (parsed := parse(name)) is not None:
                kind, number = parsed
                if not _is_dated_text_log(number, kind, path := self.join(name)):
                    files.append((number, kind, path))
        files.sort()
        return files

    def keep_in_lost_folder(self, paths: list[str]) -> list[str]:
        """Durably link or copy files into lost/, overwriting nothing. Return their new paths."""
        if not paths:
            return []
        is_new = not fs.exists(self.lost)
        fs.make_dir(self.lost)
        if is_new:
            fs.imitate_directory(self.lost, self.path)
        kept = []
        for path in paths:
            first_choice = target = os.path.join(self.lost, os.path.basename(path))
            copies = 0
            while fs.exists(target):
                copies += 1
                target = f"{first_choice}.{copies}"
            fs.link_or_copy(path, target)
            kept.append(target)
        fs.sync_dir(self.lost, "the names in lost/")
        return kept
