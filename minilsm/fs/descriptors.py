"""File descriptors that cannot leak, and that stay within one budget for the whole process.

A table's file does not need its descriptor between reads. So each open table file is in two pools:
its database's and the process's. When a new descriptor is needed, a full pool *sheds* one: the pool
takes the descriptor from a file, which reopens itself at its next read. A read in progress keeps
its Descriptor open by referring to it, so nothing here needs a lock.
"""

from __future__ import annotations

import errno
import gc
import os
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import time, tzinfo
from functools import partial
from itertools import chain, islice
from typing import Any, Protocol, TypeVar

from minilsm.base.build import FREE_THREADED
from minilsm.base.counter import Counter
from minilsm.errors import StorageError

if sys.platform == "win32":
    from _winapi import CloseHandle

    from minilsm.fs import sharing_windows
else:
    import resource

_T = TypeVar("_T")

# gevent replaces os.close with a function that may switch to another greenlet.
_close: Callable[[int], None] = sys.modules[os.name].close

# One entry for each open descriptor. An entry holds weak references to the descriptor's owner,
# whose callbacks close the descriptor and remove the entry.
_open: dict[object, list[weakref.ref[Any]]] = {}
# Without a GIL, an object is freed by the thread that made it, when that thread next runs, or else
# by a garbage collection. These are the descriptors and mappings that were shed but not yet freed.
_lingering: set[weakref.ref[Any]] = set()
_LINGERING_ALLOWED = 16
_last_budget = sys.maxsize  # as of the last opening of a file, which saves writes a system call
SPARE_DESCRIPTORS = 10  # of the budget, for the tables that are being read and written


def as_storage_error(error: OSError, path: str) -> StorageError:
    return StorageError(error.errno, error.strerror, error.filename or path)


def descriptor_budget() -> int:
    """How many descriptors all databases together may hold: 3/4 of the process's limit."""
    global _last_budget
    if sys.platform == "win32":
        limit = 8192  # the C runtime's
    else:
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        if limit == resource.RLIM_INFINITY:
            limit = 1 << 32
    _last_budget = limit * 3 // 4
    return _last_budget


def descriptors_held() -> int:
    return len(_open)


def is_short_of_descriptors() -> bool:
    """Whether the descriptors that cannot be shed have nearly used up the budget."""
    most = _last_budget - SPARE_DESCRIPTORS
    return len(_open) > most and len(_open) - len(all_files_pool) > most


def note_shed(holder: object) -> None:
    """The last lasting reference to this Descriptor or mapping, if any, is about to be dropped."""
    if FREE_THREADED and holder is not None:
        _lingering.add(weakref.ref(holder, _lingering.discard))


def close_lingering(allowed: int = 0) -> None:
    """Collect garbage, if more than `allowed` descriptors wait for the threads that opened them."""
    if len(_lingering) > allowed:
        _lingering.clear()  # any that are left belong to reads in progress
        for _ in range(3):  # they free a Descriptor, what hides its token, and the token
            gc.collect()


def with_room(call: Callable[[], _T]) -> _T:
    """Run `call`, which opens a descriptor. Shed others if the budget or the process has none."""
    while len(_open) >= descriptor_budget() and all_files_pool.shed():
        close_lingering(_LINGERING_ALLOWED)
    has_shed = True
    while True:
        try:
            return call()
        except OSError as error:
            if error.errno not in (errno.EMFILE, errno.ENFILE) or not has_shed:
                raise
            # Even with nothing to shed, try once more: another thread may just have shed some.
            has_shed = all_files_pool.shed_half()
            close_lingering()


def count_descriptor(owner: object, *callbacks: Callable[[Any], object]) -> object:
    """Count a descriptor against the budget while `owner` lives. Return its key in `_open`."""
    key = object()
    callbacks += (partial(_open.pop, key),)
    _open[key] = [weakref.ref(owner, it) for it in callbacks]
    return key


class _Token(tzinfo):
    """An object that only the end of its holder frees, and never the garbage collector.

    The collector takes an object to be alive if something that it does not track refers to it. It
    does not track a `datetime.time`, which holds its tzinfo.
    """

    def hidden_from_the_collector(self) -> object:
        return time(tzinfo=self)


class Descriptor:
    """An open file, closed by close() or with the last reference to it.

    Ctrl-C can strike between any two Python calls, and in a __del__, but not between builtins that
    call each other. So only builtins, such as map(), pass the descriptor's number from os.open into
    the list `opened`, and from there to os.close.

    The file is closed by the callback of a weak reference. If the reference pointed to this object,
    the garbage collector would close the file before running the finalizer of an unclosed DB, which
    still has to use its files. So the reference points to a token that is hidden from the
    collector, and that is freed only after this object.

    On Windows, `sharing` says what others may do with the file while it is open. By default they
    may do anything, except that they may not remove a file named CURRENT.
    """

    def __init__(
        self, path: str, flags: int, sharing: int | None = None, mode: int = 0o666
    ) -> None:
        opened: list[int] = []
        self._closing: Iterator[None] = map(_close, opened)
        if sys.platform == "win32":  # a handle comes first, and is closed if no descriptor took it
            handles: list[int] = []
            self._closing = islice(chain(self._closing, map(CloseHandle, handles)), 1)
        token = _Token()  # type: ignore[abstract]
        self._token = token.hidden_from_the_collector()
        self._key = count_descriptor(token, partial(next, self._closing))
        try:
            if sys.platform == "win32":
                with_room(lambda: sharing_windows.open_into(opened, handles, path, flags, sharing))
            else:
                with_room(lambda: opened.extend(map(os.open, [path], [flags], [mode])))
        except OSError as error:
            self.close()
            raise as_storage_error(error, path) from None
        self.fd = opened[0]

    def close(self) -> None:
        self.fd = -1
        with suppress(OSError):  # if the data had to be durable, sync() has reported any error
            next(self._closing, None)
        _open.pop(self._key, None)


class Pooled(Protocol):
    used: bool  # whether the file was read since shed() last passed over it
    holds: Counter  # the snapshots that need the file kept open, as another process may delete it

    def drop_descriptor(self) -> None:
        """Give up the descriptor, and leave both pools."""


class Pool:
    """Files that have a descriptor, in the order in which they are asked to give it up.

    Threads share a pool without a lock, so each step here is one operation on a dict or a list.
    """

    def __init__(self, limit: int = sys.maxsize) -> None:
        self._limit = limit
        self._files: dict[int, weakref.ref[Pooled]] = {}  # by id(), oldest first
        self._round: list[int] = []  # the files that shed() has yet to ask in this round, reversed

    def __len__(self) -> int:
        return len(self._files)

    def make_room(self) -> None:
        while len(self._files) >= self._limit and self.shed():
            pass
        close_lingering(_LINGERING_ALLOWED)

    def shed_all(self) -> None:
        while self.shed():
            pass
        close_lingering()

    def add(self, file: Pooled) -> None:
        self._files[id(file)] = weakref.ref(file, partial(self._files.pop, id(file)))

    def remove(self, file: Pooled) -> None:
        self._files.pop(id(file), None)

    def shed(self) -> bool:
        """Take the descriptor from one file. Return False if the pool is empty.

        As in the clock algorithm, files that are used or held are skipped, for up to two rounds.
        """
        patience = 2 * len(self._files)
        while (file := self._next_file()) is not None:
            if patience > 0 and (file.used or file.holds.value()):
                file.used, patience = False, patience - 1
            else:
                file.drop_descriptor()
                return True
        return False

    def shed_half(self) -> bool:
        return sum(self.shed() for _ in range((len(self._files) + 1) // 2)) > 0

    def _next_file(self) -> Pooled | None:
        while True:
            try:
                ref = self._files.get(self._round.pop())
            except IndexError:
                # The collector clears a reference before its callback removes it from the pool.
                alive = [key for key, it in self._files.copy().items() if it() is not None]
                if not alive:
                    return None
                self._round = alive[::-1]
            else:
                if ref is not None and (file := ref()) is not None:
                    return file


all_files_pool = Pool()  # the files of all databases in this process
