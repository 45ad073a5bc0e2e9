"""Keeping the database writable when a compaction cannot read a table.

Such a table is *set aside*: the error is kept in its `fault`, and no compaction reads the table.
Writes go on until level 0 fills up as a result. A damaged table stays set aside for as long as the
database is open. A table is also set aside for an unsupported feature, a lack of memory or its
second I/O error, but then it is tried again before a write is refused.
"""

from __future__ import annotations

import copy
import errno
import os

from minilsm.db import filenames
from minilsm.db.filenames import Directory
from minilsm.db.tree.messages import Messages
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.version import Version
from minilsm.errors import REPAIR_ADVICE, CorruptionError, StorageError, UnsupportedError


def set_aside(files: list[FileMeta], error: BaseException, messages: Messages) -> bool:
    """Set aside those of `files` that are to blame for `error`. Return whether there were any.

    If the error names no file, all of `files` are to blame, except after an I/O error.
    """
    path = error.path if isinstance(error, CorruptionError) else getattr(error, "filename", None)
    if path is not None:
        parsed = filenames.parse(os.path.basename(path))
        files = [it for it in files if parsed == (filenames.TABLE, int(it.number))]
    if isinstance(error, StorageError) and error.errno != errno.ENOMEM:
        files = [it for it in files if path is not None and it.fails_again(error)]
    for file in files:
        file.set_aside(copy.copy(error))  # without the traceback, which refers to the job
    if files:
        numbers = ", ".join(str(it.number) for it in files)
        cause = str(error) or "there is too little memory"
        messages.error(f"compactions leave out table {numbers}: {cause}")
    return bool(files)


def refusal(version: Version, directory: Directory) -> BaseException:
    """Return the error for a write that finds level 0 full because a table is set aside."""
    file = next(it for it in version.files() if it.fault is not None)
    path, fault = directory.find_table(file.number), file.fault
    why = "level 0 is full, and cannot be compacted past this table"
    if isinstance(fault, CorruptionError):
        return CorruptionError(f"{fault.reason}; {why}", path, fault.offset)
    if isinstance(fault, StorageError) and fault.errno == errno.EIO:
        return StorageError(errno.EIO, f"{fault.strerror}; {why}; {REPAIR_ADVICE}", path)
    if isinstance(fault, UnsupportedError):
        return UnsupportedError(f"{fault}; {why}")
    return StorageError(errno.ENOMEM, f"there is too little memory; {why}", path)
