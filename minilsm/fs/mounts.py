"""What kind of file system a path is on."""

from __future__ import annotations

import functools
import os
import sys
from contextlib import suppress

from minilsm.errors import StorageError
from minilsm.fs.files import ReadFile
from minilsm.fs.paths import raises_storage_error

# Linux's names for network file systems. Those that show a host's folder in a virtual machine are
# included, because there too another kernel can use the files.
_NETWORK_KINDS = (
    *b"nfs nfs4 cifs smb3 9p afs ceph lustre gpfs beegfs gfs2 ocfs2".split(),
    *b"virtiofs vboxsf drvfs fakeowner prl_fs vmhgfs".split(),
)
_LOCAL_FUSE_KINDS = (b"fuse.fuse-overlayfs", b"fuse.gocryptfs", b"fuse.encfs")
_MNT_LOCAL, _FLAGS_OFFSET = 0x1000, 64  # in macOS's struct statfs
_DRIVE_REMOTE = 4


def _read_if_there(path: str) -> bytes:
    with suppress(StorageError), ReadFile(path) as file:
        return file.read(0, 1 << 20)
    return b""


def _device_number(device: int) -> str:
    if sys.platform == "linux":
        return f"{os.major(device)}:{os.minor(device)}"
    return ""


def _linux_mount(device: int) -> tuple[bytes, bytes]:
    """The kind of the file system and its options. Both are empty if they are not known."""
    number = _device_number(device).encode()
    for fields in map(bytes.split, _read_if_there("/proc/self/mountinfo").split(b"\n")[:-1]):
        if fields[2] == number:
            return fields[fields.index(b"-") + 1], fields[-1]
    return b"", b""


@functools.cache
def overwrites_in_place(device: int) -> bool:
    """Whether overwriting an allocated block always succeeds. In a mapping, a failure is a SIGBUS.

    An overwrite needs new space on btrfs and ZFS, and on XFS once `cp` has shared the block with a
    copy. On XFS, and on ext4 that journals data, an overwrite fails once an error has stopped the
    journal.
    """
    if sys.platform == "linux":
        kind, options = _linux_mount(device)
        name = os.path.basename(os.path.realpath(f"/sys/dev/block/{_device_number(device)}"))
        options += _read_if_there(f"/proc/fs/ext4/{name}/options")  # mountinfo omits defaults
        return kind in (b"ext4", b"tmpfs") and b"data=journal" not in options
    return False


@raises_storage_error
def is_on_network(path: str) -> bool:
    """Whether other machines may be using the directory. For a missing one, ask its parent."""
    while not os.path.isdir(path) and os.path.dirname(path) != path:
        path = os.path.dirname(path)
    if sys.platform == "win32":
        import ctypes

        root = os.path.splitdrive(path)[0] + "\\"
        return bool(ctypes.WinDLL("kernel32").GetDriveTypeW(root) == _DRIVE_REMOTE)
    elif sys.platform == "darwin":
        import ctypes

        system, status = ctypes.CDLL(None, use_errno=True), ctypes.create_string_buffer(4096)
        statfs = getattr(system, "statfs$INODE64", None) or system.statfs  # Intel's name first
        if statfs(os.fsencode(path), status) != 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return not ctypes.c_uint32.from_buffer(status, _FLAGS_OFFSET).value & _MNT_LOCAL
    else:
        kind, _ = _linux_mount(os.stat(path).st_dev)
        is_fuse = kind == b"fuse" or kind.startswith(b"fuse.")
        return kind in _NETWORK_KINDS or (is_fuse and kind not in _LOCAL_FUSE_KINDS)
