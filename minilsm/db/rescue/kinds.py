"""Telling a table, a log and a MANIFEST apart. Each function gives a kind of filenames.py."""

from __future__ import annotations

import os
import re
from contextlib import suppress

from minilsm.db import filenames
from minilsm.db.log.batch import decode_batch
from minilsm.db.log.records import LogReader
from minilsm.db.rescue.salvage import DamagedFile, records, size_of_block_at
from minilsm.db.version.edit import decode_edit
from minilsm.errors import CorruptionError
from minilsm.table.format import MAGIC

_NAMES = {  # in lost/, a number may follow
    filenames.TABLE: r"\.(ldb|sst)(\.[0-9]+)?$",
    filenames.LOG: r"\.log(\.[0-9]+)?$",
    filenames.MANIFEST: "^MANIFEST",
}
_LARGEST_FIRST_BLOCK = 1 << 23


def kind_by_contents(file: DamagedFile) -> str | None:
    """Beyond doubt, by its first record or its last bytes."""
    record = LogReader(file.read, file.size).read()  # first, as a log may end in a stored table
    if record is not None:
        for kind, decode in ((filenames.LOG, decode_batch), (filenames.MANIFEST, decode_edit)):
            with suppress(CorruptionError):
                decode(record)
                return kind
    return filenames.TABLE if file.read(max(file.size - 8, 0), 8) == MAGIC else None


def kind_by_name(path: str) -> str | None:
    name = os.path.basename(path)
    return next((kind for kind, pattern in _NAMES.items() if re.search(pattern, name)), None)


def kind_by_searching(file: DamagedFile) -> str | None:
    """For one that is damaged where kind_by_contents() looks."""
    if size_of_block_at(file, 0, _LARGEST_FIRST_BLOCK) is not None:
        return filenames.TABLE
    if next(records(file, decode_batch), None):
        return filenames.LOG
    return filenames.MANIFEST if next(records(file, decode_edit), None) else None
