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

_NUMBER = "([0-9]{6}|[1-9][0-9]{6,17})"
_PATTERNS = {
    TABLE: re.compile(_NUMBER + r"\.(?:ldb|sst)"),
    LOG: re.compile(_NUMBER + r"\.log"),
    MANIFEST: re.compile("MANIFEST-" + _NUMBER),
    TEMPORARY: re.compile(_NUMBER + r"\.dbtmp"),
}


def parse(name: str) -> tuple[str, int] | None:
    """The kind and number of a numbered file."""
    for kind, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(name):
            return kind, int(match[1])
    return None


def _is_dated_text_log(number: int, kind: str, path: str) -> bool:
    """Such as 20240101.log. One of ours has zeros in its first sequence number."""
    if kind != LOG or number < 100_000:
        return False
    try:
        file = fs.ReadFile(path)
    except StorageError as error:
        if error.errno != errno.ENOENT:
            raise
        return False
    try:
        return re.fullmatch(rb"[^\x00-\x06]+", file.read(0, 64)) is not None
    finally:
        file.close()


class Directory:
    """The paths of one database. They are absolute, so a later chdir is harmless."""

    def __init__(self, path: str | bytes | os.PathLike[str] | os.PathLike[bytes]) -> None:
        name = os.fsdecode(path)
        if not name:
            raise ValueError("the path is empty")
        self.path = os.path.realpath(name)
        self.current = self.join("CURRENT")
        self.lock = self.join("LOCK")

    def join(self, name: str) -> str:
        return os.path.join(self.path, name)

    def log(self, number: int) -> str:
        return self.join(f"{number:06}.log")

    def table(self, number: int) -> str:
        return self.join(f"{number:06}.ldb")

    def find_table(self, number: int) -> str:
        """The path of an existing table, which before 2013 ended in .sst."""
        path, old_path = self.table(number), self.join(f"{number:06}.sst")
        return old_path if not fs.exists(path) and fs.exists(old_path) else path

    def manifest(self, number: int) -> str:
        return self.join(f"MANIFEST-{number:06}")

    def temporary(self, number: int) -> str:
        return self.join(f"{number:06}.dbtmp")

    def files(self) -> list[tuple[int, str, str]]:
        """The number, kind and path of each numbered file, in order."""
        found = ((parse(name), name) for name in fs.list_dir(self.path))
        files = sorted((it[1], it[0], self.join(name)) for it, name in found if it)
        return [it for it in files if not _is_dated_text_log(*it)]

    def keep_in_lost(self, path: str) -> str:
        """Preserve a file in lost/, durably and under a free name, and return that."""
        lost = self.join("lost")
        fs.make_dir(lost)
        name = os.path.basename(path)
        target, copies = os.path.join(lost, name), 0
        while fs.exists(target):
            copies += 1
            target = os.path.join(lost, f"{name}.{copies}")
        fs.link_or_copy(path, target)
        fs.sync_dir(lost)
        return target
