"""Telling whether a reader's directory still holds the database that it opened.

A reader opens its tables late, by name, and another database may have taken the path by then. A
table's *stamp*, a hash of its inode, modification time and size, shows cheaply that the file is the
same. But `touch` changes the time, and some file systems renumber their inodes. So if only one of
those two has changed, the reader checks the *origin*: what the reader saw of the database on
opening.

A table never changes, and its number is not used twice. So the tables are the same as long as the
current MANIFEST begins with the bytes that the reader saw. Two databases that were built by the
same steps could have the same MANIFEST, though. So the first of these that exists must match too:

1. The random number in minilsm's note, which is part of those bytes.
2. The last lines that another LevelDB had written to its LOG file, which tell the time.
3. The time of the MANIFEST's last change.
"""

from __future__ import annotations

import os
from typing import Final, final

from minilsm import fs
from minilsm.base.checksum import crc32c
from minilsm.db.filenames import Directory
from minilsm.errors import StorageError

_LOG_TAIL: Final = 256  # bytes
_START: Final = 4096  # bytes of a MANIFEST, which include the random number


@final
class Origin:
    def __init__(self, directory: Directory, manifest: str, data: bytes, has_nonce: bool) -> None:
        """`data` is what the file `manifest` holds."""
        name = os.fsencode(os.path.basename(manifest))
        self.manifest: Final = manifest
        self.manifest_size: Final = len(data)
        self._excerpts: Final = [  # of files, each as (path, offset, size, checksum)
            (directory.current, 0, len(name), crc32c(name)),
            (manifest, 0, min(len(data), _START), crc32c(data[:_START])),
        ]
        self._rest: Final = (manifest, _START, max(len(data) - _START, 0), crc32c(data[_START:]))
        self._modified: int | None = None
        self._accepted: Final[dict[int, int]] = {}  # a table's first stamp -> its latest accepted
        try:
            if not has_nonce and not self._add_log_tail(directory.join("LOG")):
                self._modified = _modified(manifest)
        except StorageError:
            self._modified = -1  # matches no time, so a changed stamp is never accepted

    def is_same(self, first: int, now: int) -> bool:
        """Whether the table whose stamp was `first` is the file that has the stamp `now`."""
        if now != first and now != self._accepted.get(first):
            if not (fs.are_alike(first, now) and self._matches([*self._excerpts, self._rest])):
                return False
            self._accepted[first] = now
        return True

    def has_same_manifest(self) -> bool:
        """Whether the current MANIFEST is the one that the reader saw, going by the first bytes."""
        return self._matches(self._excerpts)

    def _matches(self, excerpts: list[tuple[str, int, int, int]]) -> bool:
        try:
            for path, offset, size, crc in excerpts:
                with fs.ReadFile(path) as file:
                    if crc32c(file.read(offset, size)) != crc:
                        return False
            return self._modified is None or self._modified == _modified(self.manifest)
        except StorageError:
            return False

    def _add_log_tail(self, path: str) -> bool:
        if not fs.is_file(path):
            return False
        with fs.ReadFile(path) as file:
            offset = max(file.size() - _LOG_TAIL, 0)
            lines = file.read(offset, _LOG_TAIL)
        self._excerpts.append((path, offset, len(lines), crc32c(lines)))
        return len(lines) > 0


def _modified(path: str) -> int:
    with fs.ReadFile(path) as file:
        return file.modified()
