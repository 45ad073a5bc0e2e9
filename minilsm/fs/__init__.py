"""All of the store's file access, and every difference between platforms.

Every I/O error is raised as a StorageError. Nothing is buffered in the process: once append() has
returned, the data survives a crash of the process, and once sync() has returned, a power cut.
A new, renamed or linked name is durable only after sync_dir().

Every system call that can fail a caller goes through the name `os` in one of these modules, or
through sharing_windows. Tests replace those to inject faults.
"""

from minilsm.fs.background_call import BackgroundCall, in_background, stop_using_threads
from minilsm.fs.descriptors import Pool, descriptor_budget, is_short_of_descriptors
from minilsm.fs.files import PooledFile, ReadFile, WriteFile, are_alike, read_file, write_file
from minilsm.fs.heap import release_free_memory
from minilsm.fs.locking.byte_locks import (
    QUEUE_BYTES,
    ByteLocks,
    Ticket,
    is_exclusive_lock_held,
    lock_in_turn,
)
from minilsm.fs.locking.lock_file import QUEUE_ENDING, FileLock, take_lock
from minilsm.fs.mapped_log import open_log
from minilsm.fs.mapped_table import MappedFile
from minilsm.fs.mounts import is_on_network
from minilsm.fs.paths import (
    check_readable,
    check_removable,
    exists,
    file_size,
    inode,
    is_dir,
    is_file,
    link_or_copy,
    list_dir,
    make_dir,
    real_path,
    remove,
    remove_dir_if_empty,
    rename,
    stamp,
    stamps,
    sync_dir,
)
from minilsm.fs.permissions import create_like, imitate_directory, may_write
from minilsm.fs.shared_files import WORD, JoinedFile, map_words

__all__ = [
    "QUEUE_BYTES",
    "QUEUE_ENDING",
    "WORD",
    "BackgroundCall",
    "ByteLocks",
    "FileLock",
    "JoinedFile",
    "MappedFile",
    "Pool",
    "PooledFile",
    "ReadFile",
    "Ticket",
    "WriteFile",
    "are_alike",
    "check_readable",
    "check_removable",
    "create_like",
    "descriptor_budget",
    "exists",
    "file_size",
    "imitate_directory",
    "in_background",
    "inode",
    "is_dir",
    "is_exclusive_lock_held",
    "is_file",
    "is_on_network",
    "is_short_of_descriptors",
    "link_or_copy",
    "list_dir",
    "lock_in_turn",
    "make_dir",
    "map_words",
    "may_write",
    "open_log",
    "read_file",
    "real_path",
    "release_free_memory",
    "remove",
    "remove_dir_if_empty",
    "rename",
    "stamp",
    "stamps",
    "stop_using_threads",
    "sync_dir",
    "take_lock",
    "write_file",
]
