"""Removing a database."""

from __future__ import annotations

import os

from minilsm import fs
from minilsm.db import filenames
from minilsm.db.filenames import Directory
from minilsm.db.manifest import require_remains


def destroy(path: str | os.PathLike[str]) -> None:
    """Remove the store's own files, and then the directory if that leaves it empty.

    Other files stay, and so does lost/. Raises LockedError if a writer has the database open,
    and NotFoundError if there is none.
    """
    directory = Directory(path)
    require_remains(directory)
    lock = fs.lock(directory.lock, 0)
    try:
        # CURRENT goes first, so that a half-destroyed database does not open as a smaller one.
        fs.remove(directory.current)
        fs.sync_dir(directory.path)
        for _, _, file in sorted(directory.files(), key=lambda it: it[1] == filenames.MANIFEST):
            fs.remove(file)
        for name in ("LOG", "LOG.old"):  # C++ LevelDB's own diagnostics
            fs.remove(directory.join(name))
        if not fs.WINDOWS:  # which removes no file that is open
            fs.remove(directory.lock)
    finally:
        lock.release()
    if fs.WINDOWS:
        fs.remove(directory.lock)
    if not os.path.islink(path):
        fs.remove_dir_if_empty(directory.path)
