"""Reading a database whose comparator we lack.

Which version of a key is newest needs no order, only sequence numbers. The newest of each is
collected, with its tag, in a scratch database in bytewise order, which is then read back.
"""

from __future__ import annotations

import errno
import os
import tempfile
from collections.abc import Generator

from minilsm.db.db import DB
from minilsm.db.filenames import Directory
from minilsm.db.manifest import require_database
from minilsm.db.recovery import Capture, Replay, explain_missing
from minilsm.db.salvage import TableFile
from minilsm.errors import CorruptionError, StorageError
from minilsm.keys import PUT, TAG_SIZE, Order


def read_items(path: str | os.PathLike[str]) -> Generator[tuple[bytes, bytes], None, None]:
    """Yield the newest (key, value) of each key in bytewise order, whatever the comparator.

    Keys count as one only if their bytes are equal. The database is not changed; a copy of its
    data is made in the temporary directory.
    """
    directory = Directory(path)
    require_database(directory)
    capture = Capture(directory)
    try:
        memtable = Replay(capture, Order()).memtable
    finally:
        capture.close()
    with tempfile.TemporaryDirectory(prefix="minilsm-") as scratch, DB.open(scratch) as newest:
        for number in sorted(capture.manifest.table_numbers()):
            for block in _open_table(directory, number).blocks():
                for key, tag, value in block.entries:
                    _keep_newer(newest, key, tag, value)
        for key, tag, logged in zip(memtable.keys, memtable.tags, memtable.values, strict=True):
            _keep_newer(newest, key, tag, logged or b"")
        for key, tagged in newest.items(fill_cache=False):
            if tagged[TAG_SIZE - 1] == PUT:
                yield key, tagged[TAG_SIZE:]


def _keep_newer(newest: DB, key: bytes, tag: int, value: bytes) -> None:
    prefix = tag.to_bytes(TAG_SIZE, "big")  # so that bytes compare as tags do
    if newest.get(key, b"")[:TAG_SIZE] < prefix:
        newest.put(key, prefix + value)


def _refuse(problem: CorruptionError) -> None:
    raise problem


def _open_table(directory: Directory, number: int) -> TableFile:
    try:
        return TableFile(directory.find_table(number), _refuse)
    except StorageError as error:
        if error.errno != errno.ENOENT:
            raise
        raise explain_missing(directory, number) from None
