"""Locking on Windows.

LevelDB opens LOCK there without sharing it for writing. So our open fails while it holds the file,
and its open fails while we do. Two minilsm processes exclude each other by locking the first byte.
"""

from __future__ import annotations

import sys

assert sys.platform == "win32"

import errno
import msvcrt
import os

from minilsm.errors import StorageError
from minilsm.fs.descriptors import Descriptor

ADVICE = "if that is minilsm, it can be opened read-only; if it is another program, close that"


def open_lock_file(path: str) -> Descriptor | None:
    """None if another program holds it."""
    try:
        return Descriptor(path, os.O_RDWR | os.O_CREAT)
    except StorageError as error:
        # The C runtime reports a sharing violation as EACCES, like a file that is read-only.
        if error.errno == errno.EACCES and os.access(path, os.W_OK):
            return None
        raise


def try_lock(fd: int, path: str) -> bool:
    try:
        msvcrt.locking(fd, msvcrt.LK_NBLCK, 1)
    except PermissionError:
        return False
    return True


def unlock(fd: int) -> None:
    msvcrt.locking(fd, msvcrt.LK_UNLCK, 1)


def holder_may_be_this_process(fd: int) -> bool:
    return False  # closing one handle unlocks no other
