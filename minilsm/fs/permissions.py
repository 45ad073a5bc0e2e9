"""A new file takes the permissions of its database, so that all its users can go on using it.

The database's permissions are those of LOCK, or else of any other of its files. A new file gets
that file's mode and group, and its owner too if root is making it. This is done as far as the
system allows, and a failure is no error. Windows has its own inheritance of permissions.
"""

from __future__ import annotations

import errno
import os
import stat
import sys
from contextlib import closing, suppress

from minilsm.errors import StorageError
from minilsm.fs.descriptors import Descriptor

_DATA_FILES = (".ldb", ".sst", ".log")


def open_or_create(path: str, flags: int) -> Descriptor:
    return _open_like(path, flags, _model_in(os.path.dirname(path)))


def create_like(path: str, database: str) -> None:
    """Create an empty file with the permissions of the database in another directory."""
    _open_like(path, os.O_RDWR, _model_in(database)).close()


def _open_like(path: str, flags: int, model: os.stat_result | None) -> Descriptor:
    if model is not None:
        mode = model.st_mode & 0o666 | stat.S_IRUSR | stat.S_IWUSR
        try:
            # O_EXCL follows no symbolic link, so root never gives away a file that it did not make.
            descriptor = Descriptor(path, flags | os.O_CREAT | os.O_EXCL, mode=mode)
        except StorageError as error:
            if error.errno != errno.EEXIST:
                raise
        else:
            _imitate(descriptor, model, mode)
            return descriptor
    return Descriptor(path, flags | os.O_CREAT)


def imitate_directory(path: str, original: str) -> None:
    """Give a directory that was just made the permissions of another."""
    if sys.platform != "win32":
        flags = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
        with closing(Descriptor(path, flags)) as descriptor, suppress(OSError):
            model = os.stat(original)
            _imitate(descriptor, model, stat.S_IMODE(model.st_mode) | stat.S_IRWXU)


def may_write(path: str) -> bool:
    return os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids)


def _model_in(directory: str) -> os.stat_result | None:
    if sys.platform != "win32":
        for name in ("LOCK", "CURRENT"):
            with suppress(OSError):
                return os.stat(os.path.join(directory, name))
        with suppress(OSError):  # the database is new, or is about to be repaired
            for name in os.listdir(directory):
                if name.endswith(_DATA_FILES) and name[:6].isdigit():
                    return os.stat(os.path.join(directory, name))
    return None


def _imitate(descriptor: Descriptor, model: os.stat_result, mode: int) -> None:
    if sys.platform != "win32":
        with suppress(OSError):
            os.fchown(descriptor.fd, model.st_uid if os.geteuid() == 0 else -1, model.st_gid)
        with suppress(OSError):
            os.fchmod(descriptor.fd, mode)  # the umask has narrowed it
