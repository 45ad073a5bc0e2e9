"""The names in a database directory. Any other name is not ours, and is left alone."""

from __future__ import annotations

import errno
import os
import re

from minilsm import fs
from minilsm.errors import StorageError

LOG = "log"
TABLE = "table"
MANIFEST = "manifest"
TEMPORARY = "temporary"

FIRST_DATE = 100_000  # a smaller number begins with a zero, which no date in a name does
MAX_FILE_NUMBER = (1 << 62) - 1

Numbered = tuple[int, str, str]  # a file's number, kind and path

_NUMBER = "([0-9]{6}|[1-9][0-9]{6,18})"
_PATTERNS = {
    TABLE: re.compile(_NUMBER + r"\.(?:ldb|sst)"),
    LOG: re.compile(_NUMBER + r"\.log"),
    MANIFEST: re.compile("MANIFEST-" + _NUMBER),
    TEMPORARY: re.compile(_NUMBER + r"\.dbtmp"),
}


def parse(name: str) -> tuple[str, int] | None:
    """The kind and number of a numbered file."""
    for kind, pattern in _PATTERNS.items():
        if (match := pattern.fullmatch(name)) and int(match[1]) <= MAX_FILE_NUMBER:
            return kind, int(match[1])
    return None


def _is_dated_text_log(number: int, kind: str, path: str) -> bool:
    """Such as 20240101.log. One of ours has zeros in its first sequence number."""
    if kind != LOG or number < FIRST_DATE:
        return False
    try:
        with fs.ReadFile(path) as file:
            return re.fullmatch(rb"[\t-\r\x1b -\xff]+", file.read(0, 64)) is not None
    except StorageError as error:
        if error.errno != errno.ENOENT:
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
        if name.startswith("~") and not _has_database_files(name):
            name = os.path.expanduser(name)
        self.given = name if os.path.isabs(name) else os.path.join(os.getcwd(), name)
        self.writes_sst = False
        self.held: fs.FileLock | None = None  # by a writer
        self.resolve()

    def resolve(self) -> None:
        """Follow symbolic links as they are now."""
        self.path = os.path.realpath(self.given)
        self.current = self.join("CURRENT")
        self.lock = self.join("LOCK")
        self.lost = self.join("lost")

    def check_held(self) -> None:
        """Raise if the writer's paths now lead into another database."""
        if self.held is not None:
            self.held.check()

    def join(self, name: str) -> str:
        return os.path.join(self.path, name)

    def log(self, number: int) -> str:
        return self.join(f"{number:06}.log")

    def table(self, number: int) -> str:
        """The path for a new table."""
        return self.join(f"{number:06}.{'sst' if self.writes_sst else 'ldb'}")

    def find_table(self, number: int) -> str:
        """The path of an existing table, which may have either ending."""
        paths = (self.join(f"{number:06}.{ending}") for ending in ("ldb", "sst"))
        return next(filter(fs.exists, paths), self.table(number))

    def manifest(self, number: int) -> str:
        return self.join(f"MANIFEST-{number:06}")

    def temporary(self, number: int) -> str:
        return self.join(f"{number:06}.dbtmp")

    def files(self) -> list[Numbered]:
        """Each numbered file, in order."""
        found = ((parse(name), name) for name in fs.list_dir(self.path))
        files = sorted((it[1], it[0], self.join(name)) for it, name in found if it)
        return [it for it in files if not _is_dated_text_log(*it)]

    def keep_in_lost(self, paths: list[str]) -> list[str]:
        """Preserve files in lost/, durably and under free names, and return those."""
        if not paths:
            return []
        fs.make_dir(self.lost)
        kept = []
        for path in paths:
            first_choice = target = os.path.join(self.lost, os.path.basename(path))
            copies = 0
            while fs.exists(target):
                copies += 1
                target = f"{first_choice}.{copies}"
            fs.link_or_copy(path, target)
            kept.append(target)
        fs.sync_dir(self.lost)
        return kept
