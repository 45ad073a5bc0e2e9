"""The thread that flushes and compacts while no writer does.

Writes normally do that work themselves, in short steps (see write/writer.py). The helper watches
the count of those steps, not of calls, so a program that only polls or writes a trickle counts as
idle. In a shared database the helper also closes the files that other processes have removed.

The thread ends before each fork, and a new one starts afterwards. Otherwise Python would warn a
program that has no threads of its own against forking.
"""

from __future__ import annotations

import errno
import gc
import time
from functools import partial

from minilsm.base.build import FREE_THREADED
from minilsm.base.logs import ERROR, log_message
from minilsm.base.waiting import Signal, new_gate, start_thread, thread_id
from minilsm.db.read.store import OPEN, Store
from minilsm.db.write.writer import Writer
from minilsm.errors import StorageError

_IDLE_SECONDS = 0.05  # the helper starts once no writer has done a step for this long
_POLL_SECONDS = 0.5  # between checks for work, once the helper has found none
_READING_SECONDS = 0.02  # between steps, while reads compete for the GIL
_RETRY_SECONDS = 10.0
_JOIN_SECONDS = 2.0
_COLLECTION_SECONDS = 10.0  # between garbage collections, on a free-threaded Python


class Helper:
    """It has no reference to the DB, so a DB that was never closed can still be collected."""

    def __init__(self, store: Store, writer: Writer | None) -> None:
        self._store = store
        self._writer = writer
        # As of the last check: the steps that writes had taken, and the reads that reached a table.
        self._paid_steps = 0 if writer is None else writer.paid_steps()
        self._lookups = 0
        self._next_collection = 0.0
        self._next_wake = time.monotonic() + _IDLE_SECONDS  # kept, so that forks do not put it off
        self._next_look = self._next_retry = 0.0
        self._gate = new_gate()  # guards the fields below
        self._is_stopped = False
        self._dismissal: Signal | None = None  # tells the present thread, if there is one, to end
        self._ended: Signal | None = None
        self._thread = 0

    def start(self) -> None:
        """Start the thread, or start it again after suspend()."""
        with self._gate:
            if self._dismissal is None and not self._is_stopped:
                self._dismissal = Signal()
                # If no thread can start, writers do all the work.
                self._ended = start_thread(partial(self._run, self._dismissal))

    def suspend(self) -> None:
        """Tell the thread to end. To wait for a step in progress, take the writer's mutex."""
        with self._gate:
            if self._dismissal is not None:
                self._dismissal.set()
                self._dismissal = None

    def stop(self) -> None:
        """Like suspend(), but for good."""
        self._is_stopped = True
        self.suspend()

    def join(self) -> None:
        """Wait only briefly, as the thread may be in a logging handler that waits for us."""
        if self._ended is not None and self._thread != thread_id():
            self._ended.block(_JOIN_SECONDS)

    def _run(self, dismissal: Signal) -> None:
        self._thread = thread_id()
        while not dismissal.block(max(self._next_wake - time.monotonic(), 0)):
            pause = _POLL_SECONDS
            try:
                self._look_after_follower()
                if self._writer is not None and time.monotonic() >= self._next_retry:
                    pause = self._step(self._writer, dismissal)
            except Exception as error:  # a writer that steps the same job gets the error too
                self._report(error, dismissal)
            if self._writer is not None:
                self._paid_steps = self._writer.paid_steps()
            self._next_wake = time.monotonic() + pause

    def _look_after_follower(self) -> None:
        if self._store.follower is not None and time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _POLL_SECONDS / 2
            self._store.follower.look_after_files()

    def _report(self, error: Exception, dismissal: Signal) -> None:
        """A database that was removed is no failure of ours, and its next use raises."""
        is_removed = isinstance(error, StorageError) and error.errno == errno.ESTALE
        if self._store.state is OPEN and not (dismissal.is_set or is_removed):
            if time.monotonic() >= self._next_retry:
                log_message(ERROR, f"a background flush or compaction failed: {error}")
                self._next_retry = time.monotonic() + _RETRY_SECONDS

    def _step(self, writer: Writer, dismissal: Signal) -> float:
        """Take steps while no writer does. Return the seconds to pause afterwards."""
        reads, buffer = self._store.tables.context, writer.scheduler.buffer
        while writer.paid_steps() == self._paid_steps and not dismissal.is_set:
            self._look_after_follower()
            if not writer.step_while_idle(dismissal, buffer.are_writers_resting()):
                self._lookups = reads.lookups
                self._free_obsolete_tables(writer)
                buffer.release_memory()
                return _POLL_SECONDS
            if reads.lookups != self._lookups:
                self._lookups = reads.lookups
                return _READING_SECONDS
        return _IDLE_SECONDS

    def _free_obsolete_tables(self, writer: Writer) -> None:
        """Without a GIL, an old version lives on while the thread that made it is idle.

        So do the version's tables, unless a garbage collection frees the version.
        """
        if FREE_THREADED and writer.tree.obsolete.has_held_tables():
            if time.monotonic() >= self._next_collection:
                gc.collect()
                self._next_collection = time.monotonic() + _COLLECTION_SECONDS
