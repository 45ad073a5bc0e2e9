"""Names and directories."""

from __future__ import annotations

import errno
import functools
import os
import sys
from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from typing import Concatenate, ParamSpec, TypeVar

from minilsm.errors import StorageError
from minilsm.fs.descriptors import Descriptor, as_storage_error, with_room
from minilsm.fs.files import ReadFile, WriteFile, stamp_of, sync_descriptor

if sys.platform == "win32":
    from minilsm.fs import sharing_windows

_COPY_CHUNK = 1 << 20
_LONG_PATH = 200  # for a directory's path; this leaves room for file names within Windows' 260
_P = ParamSpec("_P")
_R = TypeVar("_R")


def raises_storage_error(
    function: Callable[Concatenate[str, _P], _R],
) -> Callable[Concatenate[str, _P], _R]:
    """Report an OSError of function(path, ...) as a StorageError."""

    @functools.wraps(function)
    def wrapper(path: str, /, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        try:
            return function(path, *args, **kwargs)
        except OSError as error:
            raise as_storage_error(error, path) from None

    return wrapper


@raises_storage_error
def real_path(path: str) -> str:
    """Resolve symbolic links. On Windows, give a long path the prefix that lifts MAX_PATH."""
    path = os.path.realpath(path)
    if sys.platform == "win32" and len(path) > _LONG_PATH and not path.startswith("\\\\?\\"):
        return "\\\\?\\" + (f"UNC{path[1:]}" if path.startswith("\\\\") else path)
    return path


def exists(path: str) -> bool:
    if sys.platform == "win32" and os.access(path, os.F_OK):
        return True  # unlike os.stat, this keeps no handle while another program replaces the file
    return stamp(path) is not None


@raises_storage_error
def stamp(path: str) -> int | None:
    """Return the file's stamp, which files.stamp_of defines, or None if there is no such file."""
    try:
        return stamp_of(os.stat(path))
    except (FileNotFoundError, NotADirectoryError):
        return None


def stamps(paths: list[str]) -> list[int | None]:
    """stamp() of each, at half the cost."""
    try:
        return [stamp_of(status) for status in map(os.stat, paths)]
    except OSError:
        return [stamp(path) for path in paths]


def is_dir(path: str) -> bool:
    return os.path.isdir(path)


def is_file(path: str) -> bool:
    return os.path.isfile(path)


@raises_storage_error
def file_size(path: str) -> int:
    return os.stat(path).st_size


@raises_storage_error
def list_dir(path: str) -> list[str]:
    """The names in a directory; none if there is no directory."""
    try:
        names = with_room(lambda: os.listdir(path))
    except (FileNotFoundError, NotADirectoryError):
        return []
    if sys.platform == "win32":
        names = [it for it in names if not it.endswith(sharing_windows.UNLINKED)]
    return names


@raises_storage_error
def inode(path: str) -> int | None:
    """None if there is no such file."""
    with suppress(FileNotFoundError, NotADirectoryError):
        return os.stat(path).st_ino
    return None


@raises_storage_error
def make_dir(path: str) -> None:
    """Create a directory and its missing parents, durably."""
    parent = os.path.dirname(path)
    if parent != path and not exists(parent):
        make_dir(parent)
    with suppress(FileExistsError):
        os.mkdir(path)
    if not is_dir(path):
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
    # Sync even if the directory existed, because whoever made it may not have synced its name.
    try:
        sync_dir(parent, "a directory's name")
    except StorageError as error:
        # We may be allowed to enter, but not to open, the parent.
        if error.errno != errno.EACCES:
            raise


@raises_storage_error
def remove_dir_if_empty(path: str) -> None:
    if not list_dir(path):
        # Windows keeps a directory that a program is in, or whose removed files are still open.
        with suppress(OSError) if sys.platform == "win32" else nullcontext():
            os.rmdir(path)


@raises_storage_error
def check_readable(path: str, wait: bool) -> None:
    """Raise if the file cannot be opened. `wait` is as for remove()."""
    if sys.platform == "win32":
        sharing_windows.check_readable(path, wait)
    else:
        ReadFile(path).close()


@raises_storage_error
def check_removable(path: str) -> None:
    """Raise if another program is keeping the file from being removed, as only Windows allows."""
    if sys.platform == "win32":
        with suppress(FileNotFoundError):
            sharing_windows.check_removable(path)


@raises_storage_error
def remove(path: str, wait: bool = True) -> None:
    """With `wait`, a Windows program that has the file open is given a moment to close it."""
    with suppress(FileNotFoundError):
        if sys.platform == "win32":
            sharing_windows.unlink(path, wait)
        else:
            os.unlink(path)


@raises_storage_error
def rename(source: str, target: str) -> None:
    if sys.platform == "win32":
        sharing_windows.replace(source, target)
    else:
        os.replace(source, target)


@raises_storage_error
def link_or_copy(source: str, target: str) -> None:
    """Give `target` the contents of `source`, a file that no longer changes."""
    try:
        os.link(source, target)
        return
    except (FileNotFoundError, FileExistsError):
        raise
    except OSError:  # another device, or a file system without links
        pass
    with ReadFile(source) as reader, closing(WriteFile(target)) as writer:
        for offset in range(0, reader.size(), _COPY_CHUNK):
            writer.append(reader.read(offset, _COPY_CHUNK))
        writer.sync("a copy")


def sync_dir(path: str, what: str) -> None:
    if sys.platform != "win32":  # which documents no way to sync a directory
        with closing(Descriptor(path, os.O_RDONLY)) as directory:
            try:
                sync_descriptor(directory.fd, path, what, is_dir=True)
            except StorageError as error:
                if error.errno != errno.EINVAL:  # this file system has no such operation
                    raise
