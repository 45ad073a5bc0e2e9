"""A directory's MANIFEST and logs as of one moment, while another process may be writing."""

from __future__ import annotations

import errno

from minilsm import fs
from minilsm.db import filenames
from minilsm.db.filenames import Directory, Numbered
from minilsm.db.foreign.origin import Origin
from minilsm.db.foreign.recognition import own_files
from minilsm.db.version.manifest import parse_manifest, read_current
from minilsm.errors import StaleError, StorageError

_ATTEMPTS = 1000


class Capture:
    """The parsed MANIFEST and the open logs. Use it in `with`, which closes the logs.

    A read-only database passes `stamp_tables`, to notice later if a table's file has been replaced.
    foreign/origin.py defines *stamp* and *origin*.
    """

    def __init__(self, directory: Directory, stamp_tables: bool = False) -> None:
        self.directory = directory
        self.logs: dict[int, fs.ReadFile] = {}
        self.listing: list[Numbered] = []  # unlike `files`, this has strays named like ours
        self.origin: Origin | None = None  # set only with `stamp_tables`
        self._stamps: dict[int, int] = {}
        try:
            self._current = self._read_between_edits(stamp_tables)
            self.manifest = parse_manifest(directory, *self._current)
            self.files = own_files(self.listing, self.manifest.next_file_number)
        except BaseException:
            self.__exit__()
            raise
        needed = {number for number, _, _ in self.files if self.manifest.needs_log(number)}
        for number in self.logs.keys() - needed:
            self.logs.pop(number).close()
        if stamp_tables:
            note = self.manifest.note
            self.origin = Origin(directory, *self._current, note is not None and note.nonce > 0)
            is_same = self.origin.is_same
            for file in self.manifest.files.values():
                file.expect(self._stamps.get(file.number, 0), is_same)

    def __enter__(self) -> Capture:
        return self

    def __exit__(self, *exception: object) -> None:
        while self.logs:
            self.logs.popitem()[1].close()

    def is_outdated(self) -> bool:
        return read_current(self.directory) != self._current

    def missing_tables(self) -> list[int]:
        present = {number for number, kind, _ in self.files if kind == filenames.TABLE}
        return sorted(self.manifest.table_numbers() - present)

    def unlisted_tables(self) -> list[str]:
        """Tables that the MANIFEST lacks: obsolete, unfinished, or added by an edit now lost."""
        listed = self.manifest.table_numbers()
        return [path for n, kind, path in self.files if kind == filenames.TABLE and n not in listed]

    def _read_between_edits(self, stamp_tables: bool) -> tuple[str, bytes]:
        # A writer deletes a file only after a MANIFEST edit. So if the MANIFEST is the same before
        # and after we open the logs, we have every log that the MANIFEST needs.
        after = read_current(self.directory)
        for _ in range(_ATTEMPTS):
            before = after
            self.__exit__()
            self.listing = self.directory.files()
            for number, kind, path in reversed(self.listing):
                if kind == filenames.LOG:
                    self._open_log(number, path)
            if stamp_tables:
                self._stamp_tables()
            after = read_current(self.directory)
            if after == before:
                return after
        raise StaleError(f"{self.directory.path} changes too fast to read; refresh or open again")

    def _stamp_tables(self) -> None:
        # Backwards, so that .ldb wins over .sst.
        paths = {it[0]: it[2] for it in reversed(self.listing) if it[1] == filenames.TABLE}
        for number, stamp in zip(paths, fs.stamps(list(paths.values())), strict=True):
            self._stamps[number] = stamp or -1  # -1 matches no file; 0 would match any

    def _open_log(self, number: int, path: str) -> None:
        try:
            self.logs[number] = fs.ReadFile(path)
        except StorageError as error:
            if error.errno != errno.ENOENT:
                raise
