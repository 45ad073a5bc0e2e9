"""Removing a database."""

from __future__ import annotations

import os
import sys
from contextlib import suppress

from minilsm import fs
from minilsm.base.public import publish
from minilsm.db import filenames
from minilsm.db.filenames import Directory
from minilsm.db.foreign.recognition import lock_remains, own_files, require_remains
from minilsm.db.version.manifest import read_manifest
from minilsm.errors import CorruptionError, StorageError


def destroy(path: str | os.PathLike[str]) -> None:
    """Remove the store's own files, and then the directory if that leaves it empty.

    Other files stay, and so does lost/. Raises LockedError if a writer has the database open,
    and NotFoundError if there is none. If another program keeps one of the files from being
    removed, as Windows allows, this function raises StorageError and removes none.
    """
    directory = Directory(path)
    remove_files(directory, 0)
    if not os.path.islink(directory.given):
        fs.remove_dir_if_empty(directory.path)


def remove_files(directory: Directory, timeout: float) -> None:
    lock = lock_remains(directory, timeout, lambda: require_remains(directory, beyond_doubt=True))
    try:
        files = own_files(directory.files(), _next_file_number(directory))
        paths = [it[2] for it in sorted(files, key=lambda it: it[1] == filenames.MANIFEST)]
        paths += map(directory.join, ("LOG", "LOG.old", "CURRENT.bak"))  # from other LevelDBs
        paths += [directory.shared, directory.lock + fs.QUEUE_ENDING]
        for path in (directory.current, *paths):
            fs.check_removable(path)
        # CURRENT goes first, so that a half-destroyed database does not open as a smaller one.
        fs.remove(directory.current)
        fs.sync_dir(directory.path, "the removal of CURRENT")
        for path in paths:
            fs.remove(path)
        if sys.platform != "win32":  # Windows cannot remove LOCK while it is held
            fs.remove(directory.lock)
    finally:
        lock.release()
    if sys.platform == "win32":
        with suppress(StorageError):  # the next writer may already hold LOCK
            fs.remove(directory.lock)


def _next_file_number(directory: Directory) -> int:
    try:
        return read_manifest(directory).next_file_number if fs.exists(directory.current) else 0
    except CorruptionError:
        return 0


publish(destroy)
