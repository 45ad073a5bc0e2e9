"""Locking on Windows, where having LOCK open is the lock.

Every LevelDB opens LOCK for writing, though they differ in what they share and in whether they lock
any of its bytes. We open LOCK for writing and share only reading. So our open fails while any of
them has the file, and theirs fails while we do. A backup program can still read LOCK.

Sharers open LOCK for reading, and also share only reading. That keeps out the same programs, and no
other sharer.
"""

from __future__ import annotations

import sys

assert sys.platform == "win32"

import ctypes
import errno
import msvcrt
import os
from collections.abc import Callable
from contextlib import closing, suppress
from ctypes.wintypes import BOOL, DWORD, HANDLE, LPVOID
from functools import partial

from minilsm.base.waiting import block
from minilsm.errors import StorageError
from minilsm.fs.descriptors import Descriptor
from minilsm.fs.sharing_windows import READ, SHARE_ALL, SHARE_READ, can_open

_FAIL_IMMEDIATELY, _EXCLUSIVE = 1, 2
_LOCK_VIOLATION, _NOT_LOCKED = 33, 158

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.LockFileEx.argtypes = HANDLE, DWORD, DWORD, DWORD, DWORD, LPVOID
_kernel.UnlockFile.argtypes = HANDLE, DWORD, DWORD, DWORD, DWORD
_kernel.LockFileEx.restype = _kernel.UnlockFile.restype = BOOL

_locked: dict[int, list[tuple[int, int]]] = {}  # the ranges that each descriptor has locked


class _Overlapped(ctypes.Structure):
    _fields_ = (("internal", LPVOID * 2), ("offset", ctypes.c_uint64), ("event", HANDLE))


def open_lock_file(path: str, is_shared: bool) -> Descriptor | None:
    """Open LOCK, which takes the lock. Return None if another program holds the lock."""
    if can_open(path, READ, SHARE_ALL) and not can_open(path, READ, SHARE_READ):
        return None  # somebody has LOCK open for writing
    if not is_shared and is_held_by_sharers(None, path):
        return None
    try:  # anyone else who is in the way may be a virus scanner, and is waited for
        return Descriptor(path, (os.O_RDONLY if is_shared else os.O_RDWR) | os.O_CREAT, SHARE_READ)
    except StorageError as error:
        if error.errno == errno.EBUSY:
            return None
        raise


def try_lock(fd: int, path: str) -> bool:
    return True


def try_share(fd: int) -> bool:
    """The open file is the lock. Locking byte 0 only distinguishes sharers from a virus scanner."""
    while not try_lock_bytes(fd, 0, 1, False):  # is_held_by_sharers() briefly holds byte 0
        block(0.001)
    return True


def is_held_by_sharers(descriptor: Descriptor | None, path: str) -> bool:
    if can_open(path, READ, SHARE_READ):
        with suppress(OSError), closing(Descriptor(path, os.O_RDONLY)) as observer:
            return are_bytes_locked(observer.fd, 0, 1)
    return False


def unlock(fd: int, is_shared: bool) -> None:
    unlock_before_closing(fd)


def unlock_before_closing(fd: int) -> None:
    """Windows releases the locks of a closed file only when it has the resources to."""
    for start, count in _locked.pop(fd, []):
        with suppress(OSError):
            unlock_bytes(fd, start, count)


def is_exclusive_lock_held(fd: int, byte: int) -> bool:
    return are_bytes_locked(fd, byte, 1)


def try_lock_bytes(fd: int, start: int, count: int, is_exclusive: bool) -> bool:
    flags = _FAIL_IMMEDIATELY | (_EXCLUSIVE if is_exclusive else 0)
    place = ctypes.byref(_Overlapped(offset=start))
    if _kernel.LockFileEx(msvcrt.get_osfhandle(fd), flags, 0, *_halves(count), place):
        _locked.setdefault(fd, []).append((start, count))
        return True
    _raise_unless(_LOCK_VIOLATION)
    return False


def unlock_bytes(fd: int, start: int, count: int) -> None:
    """The range must be exactly one that was locked."""
    if not _kernel.UnlockFile(msvcrt.get_osfhandle(fd), *_halves(start), *_halves(count)):
        _raise_unless(_NOT_LOCKED, _LOCK_VIOLATION)  # Wine reports _NOT_LOCKED as _LOCK_VIOLATION
    with suppress(KeyError, ValueError):
        _locked[fd].remove((start, count))


def prepare_calls(fd: int, byte: int) -> tuple[Callable[[], object], Callable[[], object]]:
    def lock() -> None:
        if not try_lock_bytes(fd, byte, 1, True):
            raise BlockingIOError

    return lock, partial(unlock_bytes, fd, byte, 1)


def are_bytes_locked(fd: int, start: int, count: int) -> bool:
    """Windows has no query, so try to lock them. Two callers at once may wrongly get True."""
    try:
        return not try_lock_bytes(fd, start, count, True)
    finally:
        unlock_bytes(fd, start, count)


def _halves(number: int) -> tuple[int, int]:
    return number & 0xFFFF_FFFF, number >> 32


def _raise_unless(*expected: int) -> None:
    if (code := ctypes.get_last_error()) not in expected:
        raise ctypes.WinError(code)


def holder_may_be_this_process(fd: int) -> bool:
    return False  # closing one handle unlocks no other
