"""A table's file that is read through a memory mapping, which saves a system call for each block.

A mapping holds a descriptor of its own, so the file keeps the mapping instead of a Descriptor. Like
a Descriptor, the mapping is closed when nothing refers to the mapping, and so never during a read.
"""

from __future__ import annotations

import mmap
import sys
import time
from contextlib import suppress

from minilsm.fs.descriptors import Descriptor, count_descriptor, descriptors_held
from minilsm.fs.files import PooledFile, is_cached

if sys.platform != "win32":
    import resource

# Reads this long are prefetched, unless their pages are in memory. Otherwise each page would fault
# separately. The advice costs microseconds, which matter only below _ALWAYS_ADVISED.
_WORTH_ADVISING = 1 << 14
_ALWAYS_ADVISED = 1 << 20
_DISK_SECONDS = 20e-6  # touching a page takes at least this long if it has to be read
_MOST_MAPPINGS = 30_000  # Linux allows a process 65,530, and malloc needs some of them


def _has_address_space_for(size: int) -> bool:
    """Whether half of the process's address space would still be free. False if that is unknown."""
    limit = None if sys.maxsize > 1 << 32 else 1 << 31
    if sys.platform != "win32":
        soft_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        limit = limit if soft_limit == resource.RLIM_INFINITY else soft_limit
    if limit is None:
        return True
    try:
        with open("/proc/self/statm", "rb") as statm:
            used = int(statm.read().split()[0]) * mmap.PAGESIZE
    except OSError:
        return False
    return used + size <= limit // 2


def _map(descriptor: Descriptor, size: int) -> mmap.mmap | None:
    """Map the file. Return None if that fails, or if mappings or address space are running out."""
    if descriptors_held() >= _MOST_MAPPINGS or not _has_address_space_for(size):
        return None
    try:
        mapping = mmap.mmap(descriptor.fd, 0, access=mmap.ACCESS_READ)
    except (OSError, ValueError):  # the latter for an empty file
        return None
    count_descriptor(mapping)
    if sys.platform != "win32":
        with suppress(OSError):
            # Without this, a page fault would also read many neighbouring pages.
            mapping.madvise(mmap.MADV_RANDOM)
    return mapping


def _will_need(mapping: mmap.mmap, offset: int, size: int) -> None:
    if sys.platform != "win32":
        before = offset % mmap.PAGESIZE
        with suppress(OSError, ValueError):
            mapping.madvise(mmap.MADV_WILLNEED, offset - before, size + before)


def _seems_in_memory(mapping: mmap.mmap, offset: int, size: int) -> bool:
    """Time a read of the middle byte. The pages at the ends may have come in with other blocks."""
    middle, started = offset + size // 2, time.perf_counter()
    return bool(mapping[middle : middle + 1]) and time.perf_counter() - started < _DISK_SECONDS


class MappedFile(PooledFile):
    """Without a mapping, the file behaves as a PooledFile."""

    def read(self, offset: int, size: int) -> bytes:
        mapping = self.mapping
        if mapping is None:
            return super().read(offset, size)
        self.used = True
        if size >= _WORTH_ADVISING:
            if size >= _ALWAYS_ADVISED or not _seems_in_memory(mapping, offset, size):
                _will_need(mapping, offset, size)
        return mapping[offset : offset + size]

    def is_in_memory(self, offset: int) -> bool:
        return super().is_in_memory(offset) if self.mapping is None else is_cached(self, offset)

    def will_need(self, offset: int, size: int) -> None:
        mapping = self.mapping
        if mapping is None:
            super().will_need(offset, size)
        else:
            _will_need(mapping, offset, size)

    def _keep(self, descriptor: Descriptor) -> None:
        self.mapping = _map(descriptor, self.size())
        if self.mapping is None:
            self.descriptor = descriptor
