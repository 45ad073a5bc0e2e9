"""Files that several processes write: a log that they append to in turns, and shared memory."""

from __future__ import annotations

import mmap
import os
import struct
from collections.abc import Callable
from contextlib import closing
from typing import Literal

from minilsm.fs.descriptors import Descriptor, count_descriptor, with_room
from minilsm.fs.files import WriteFile
from minilsm.fs.paths import raises_storage_error

# The type code of a 64-bit word. A memoryview stores a long in half the time of a long long.
WORD: Literal["l", "q"] = "l" if struct.calcsize("l") == 8 else "q"


class JoinedFile(WriteFile):
    """An existing file that other processes append to as well. It is opened at its first use.

    check() is called after opening the file, and must raise if another database has replaced ours.
    """

    def __init__(self, path: str, check: Callable[[], object]) -> None:
        self.path = path
        self._check = check
        self._is_open = False

    def append(self, data: bytes | memoryview) -> None:
        if not self._is_open:
            self._open()
        super().append(data)

    def reserve(self, size: int) -> tuple[Callable[[bytes], object], int]:
        if not self._is_open:
            self._open()
        return super().append, 1 << 60

    def sync(self, what: str) -> None:
        if not self._is_open:
            self._open()
        super().sync(what)

    def close(self) -> None:
        if self._is_open:
            super().close()

    def _open(self) -> None:
        try:
            descriptor = Descriptor(self.path, os.O_RDWR | os.O_APPEND)
        finally:
            self._check()
        self._descriptor, self._is_open = descriptor, True


@raises_storage_error
def map_words(path: str, count: int) -> memoryview:
    """Map the start of a file as 64-bit words, each of which is loaded and stored in one piece.

    A file that is too short is filled with zeros first, so that a full disk is an exception here.
    The mapping ends with the last reference to it. The file is opened anew for the mapping, because
    a forked child inherits the mapping, and would keep alive any lock taken through the same open
    file.
    """
    with closing(Descriptor(path, os.O_RDWR | os.O_APPEND)) as descriptor:
        while (missing := 8 * count - os.fstat(descriptor.fd).st_size) > 0:
            os.write(descriptor.fd, bytes(missing))
        mapping = with_room(lambda: mmap.mmap(descriptor.fd, 8 * count))
    count_descriptor(mapping)
    return memoryview(mapping).cast(WORD)
