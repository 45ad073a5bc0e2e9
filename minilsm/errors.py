"""The exceptions of the store. Wrong arguments raise TypeError or ValueError instead."""

from __future__ import annotations

from minilsm.base.public import publish

REPAIR_ADVICE = (
    "`minilsm repair` recovers what is readable, and `minilsm export --salvage` only reads it"
)


class Error(Exception):
    """The base of every minilsm exception."""


class CorruptionError(Error):
    """A file does not hold what was written. `path` and `offset` say where."""

    def __init__(self, reason: str, path: str | None = None, offset: int | None = None) -> None:
        super().__init__(reason, path, offset)
        self.reason = reason
        self.path = path
        self.offset = offset

    def __str__(self) -> str:
        if self.path is None:
            return self.reason
        return f"{self._place()}: {self.reason}; {REPAIR_ADVICE}"

    def _place(self) -> str:
        return f"{self.path}" if self.offset is None else f"{self.path} at offset {self.offset}"


def describe(problem: CorruptionError) -> str:
    """Return the problem's place and reason, without the advice to repair."""
    return f"{problem._place()}: {problem.reason}"


class RocksDBRecord(CorruptionError):
    """An intact MANIFEST or log record is in RocksDB's format. Users never see this error."""


class LockedError(Error):
    """Another writer has the database open."""


class NotRepairable(CorruptionError):
    """A problem for which nothing advises a repair, since a repair could not help."""

    def __str__(self) -> str:
        return describe(self)


class UnreadFile(NotRepairable):
    """A file could not be opened, and may be undamaged."""


class ClosedError(Error):
    """The database, snapshot or iterator is closed, or belongs to a parent process."""


class ReadOnlyError(Error):
    """A write was asked of a database opened with read_only=True."""


class NotFoundError(Error):
    """There is no database at the path."""


class ExistsError(Error):
    """There is already something at a path that had to be free."""


class UnsupportedError(Error):
    """The database needs a comparator, a codec or a format that was not given or is not known."""


class StaleError(Error):
    """The writer has removed a file that this read-only view needs: call refresh()."""


class StorageError(Error, OSError):
    """The operating system refused a file operation. `errno` says why."""


class CacheFullError(Error):
    """A cache with a strict capacity limit could not make room."""


publish(Error, *Error.__subclasses__())
