"""Going on beside a table that cannot be read.

A table that a compaction cannot read is *set aside*: no plan includes it, and writing goes on until
that leaves level 0 full. Damage sets a table aside for as long as the database is open. A lack of
memory does too, as does a second I/O error, but those tables get another try before a write is
refused.
"""

from __future__ import annotations

import copy
import errno
import os

from minilsm.db import filenames
from minilsm.db.filenames import Directory
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.messages import Messages
from minilsm.db.version.version import Version
from minilsm.errors import REPAIR_ADVICE, CorruptionError, StorageError, UnsupportedError


def set_aside(files: list[FileMeta], error: BaseException, messages: Messages) -> bool:
    """Whether the error is a reason to: it is about one of `files`, or about all together."""
    path = error.path if isinstance(error, CorruptionError) else getattr(error, "filename", None)
    if path is not None:
        parsed = filenames.parse(os.path.basename(path))
        files = [it for it in files if parsed == (filenames.TABLE, int(it.number))]
    if isinstance(error, StorageError) and error.errno != errno.ENOMEM:
        files = [it for it in files if path is not None and it.fails_again(error)]
    for file in files:
        file.fault = copy.copy(error)  # without the traceback, which refers to the job
    if files:
        numbers = ", ".join(str(it.number) for it in files)
        cause = str(error) or "there is too little memory"
        messages.error(f"compactions leave out table {numbers}: {cause}")
    return bool(files)


def refusal(version: Version, directory: Directory) -> BaseException:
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
