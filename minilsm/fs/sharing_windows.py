"""Opening, renaming and removing on Windows, where each handle says what it lets others do.

os.open lets nobody rename or remove its file, so files are opened by CreateFileW instead. Other
programs, such as virus scanners, open files without sharing them, but usually only for a moment. So
a call that such a program blocks is retried for a short while, and only then raises EBUSY.

Only builtins pass a new handle on to the call that keeps or closes it, so Ctrl-C cannot leak the
handle. descriptors.Descriptor explains why.
"""

from __future__ import annotations

import sys

assert sys.platform == "win32"

import ctypes
import errno
import msvcrt
import os
import stat
import time
from _winapi import CloseHandle
from collections.abc import Callable, Iterable
from contextlib import suppress
from ctypes.wintypes import DWORD, HANDLE, LPCWSTR, LPVOID
from functools import partial
from itertools import starmap

from minilsm.base.waiting import block
from minilsm.fs.errors_windows import ACCESS_DENIED, DELETE_PENDING, SHARING_VIOLATION, explained

READ, WRITE, DELETE = 0x8000_0000, 0x4000_0000, 0x1_0000  # what a handle may do
SHARE_NOTHING, SHARE_READ, _SHARE_WRITE, SHARE_ALL = 0, 1, 2, 7  # what other handles may do
UNLINKED = ".unlinked"  # ends the name of a removed file until its last reader closes it

_PATIENCE = 2.0  # seconds
_CREATE_ALWAYS, _OPEN_EXISTING, _OPEN_ALWAYS = 2, 3, 4
_DELETE_ON_CLOSE, _OPEN_LINK_ITSELF = 0x400_0000, 0x20_0000
_INVALID_HANDLE = -1
_STATUS_DELETE_PENDING = 0xC000_0056

# _winapi.CreateFile garbles names beyond ASCII in Python 3.11.
_create_file = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
_create_file.argtypes = LPCWSTR, DWORD, DWORD, LPVOID, DWORD, DWORD, HANDLE
_create_file.restype = ctypes.c_ssize_t
_last_status = ctypes.WinDLL("ntdll").RtlGetLastNtStatus
_last_status.restype = DWORD


def _create(
    keep: Callable[[Iterable[int]], object],
    path: str,
    access: int,
    sharing: int,
    creation: int = _OPEN_EXISTING,
    flags: int = 0,
) -> None:
    """Open a file, and pass keep() an iterator that yields the handle, or nothing on failure.

    keep() must return a true value if and only if the iterator yielded a handle.
    """
    if "\0" in path:
        raise ValueError("embedded null character")
    made = starmap(_create_file, [(path, access, sharing, None, creation, flags, None)])
    if not keep(filter(_INVALID_HANDLE.__ne__, made)):
        code = ctypes.get_last_error()
        if code == ACCESS_DENIED and _last_status() == _STATUS_DELETE_PENDING:
            code = DELETE_PENDING
        elif code == ACCESS_DENIED and os.path.isdir(path):
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path)
        raise OSError(0, ctypes.FormatError(code).rstrip("."), path, code)


def _open_and_close(path: str, access: int, sharing: int, flags: int = 0) -> None:
    _create(lambda made: list(map(CloseHandle, made)), path, access, sharing, flags=flags)


def _patiently(call: Callable[[], object], wait: bool = True) -> None:
    deadline, pause = time.monotonic() + (_PATIENCE if wait else 0), 0.001
    while True:
        try:
            call()
            return
        except OSError as error:
            # Access is also denied to a rename whose target is open, and to an open during one.
            is_transient = error.winerror in (ACCESS_DENIED, SHARING_VIOLATION, DELETE_PENDING)
            if not is_transient or time.monotonic() >= deadline:
                raise explained(error) from None
        block(pause)
        pause = min(pause * 1.5, 0.02)


def _sharing_for(path: str) -> int:
    """Nobody may remove CURRENT while we have it open.

    Mojang's LevelDB replaces CURRENT by removing it and then renaming another file. Where a removed
    file keeps its name until it is closed, the rename would fail and leave no CURRENT. That
    LevelDB's next opening would then start an empty database, and remove the tables.
    """
    return SHARE_READ | _SHARE_WRITE if os.path.basename(path) == "CURRENT" else SHARE_ALL


def open_into(
    opened: list[int], handles: list[int], path: str, flags: int, sharing: int | None
) -> None:
    """Put the file's handle into `handles`, and then the handle's descriptor into `opened`.

    The flags are those of os.open. If descriptors have run out, a second call reuses the handle.
    """
    access = READ | WRITE if flags & os.O_RDWR else READ
    creation = _OPEN_ALWAYS if flags & os.O_CREAT else _OPEN_EXISTING
    if flags & os.O_TRUNC:
        creation = _CREATE_ALWAYS
    shared = _sharing_for(path) if sharing is None else sharing
    if not handles:
        _patiently(lambda: _create(handles.__iadd__, path, access, shared, creation))
    opened.extend(map(msvcrt.open_osfhandle, handles, [os.O_NOINHERIT | flags & os.O_APPEND]))


def can_open(path: str, access: int, sharing: int) -> bool:
    try:
        _open_and_close(path, access, sharing)
    except OSError:
        return False
    return True


def replace(source: str, target: str) -> None:
    _patiently(lambda: os.replace(source, target))


def check_readable(path: str, wait: bool) -> None:
    _patiently(lambda: _open_and_close(path, READ, _sharing_for(path)), wait)


def check_removable(path: str) -> None:
    _patiently(lambda: _open_and_close(path, DELETE, SHARE_ALL, _OPEN_LINK_ITSELF))


def unlink(path: str, wait: bool) -> None:
    """Free the name at once, even if the file is open or mapped. os.unlink may fail to.

    A file that is deleted on closing may keep its name until its last handle is closed. So a file
    that is in use is first renamed.
    """
    if not os.access(path, os.W_OK):  # Windows deletes no read-only file
        with suppress(OSError):
            os.chmod(path, stat.S_IWRITE)
    flags = _DELETE_ON_CLOSE | _OPEN_LINK_ITSELF
    try:
        _patiently(lambda: _open_and_close(path, DELETE, SHARE_NOTHING, flags), wait=False)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        aside = os.path.join(os.path.dirname(path), os.urandom(4).hex() + UNLINKED)
        guard: list[int] = []  # keeps out any program that would hold the file under its new name
        closing = map(CloseHandle, guard)
        try:
            hold = partial(_create, guard.__iadd__, path, DELETE, SHARE_ALL)
            _patiently(partial(hold, flags=_OPEN_LINK_ITSELF), wait)
            _patiently(lambda: os.rename(path, aside), wait)
            _patiently(lambda: _open_and_close(aside, DELETE, SHARE_ALL, flags))
        finally:
            next(closing, None)
