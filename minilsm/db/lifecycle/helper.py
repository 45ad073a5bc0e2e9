"""The thread that flushes and compacts while no writer does.

Writes normally do that work themselves, in short steps (see write/writer.py). The helper watches
the count of those steps, not of calls, so a program that only polls or writes a trickle counts as
idle. In a shared database the helper also closes the files that other processes have removed.
"""

from __future__ import annotations

import gc
import time

from minilsm.base.build import FREE_THREADED
from minilsm.base.logs import ERROR, log_message
from minilsm.base.waiting import NamedThread, Signal
from minilsm.db.read.store import OPEN, Store
from minilsm.db.write.writer import Writer

_IDLE_SECONDS = 0.05  # the helper starts once no writer has done a step for this long
_POLL_SECONDS = 0.5  # between checks for work, once the helper has found none
_READING_SECONDS = 0.02  # between steps, while gets compete for the GIL
_RETRY_SECONDS = 10.0
_JOIN_SECONDS = 2.0
_COLLECTION_SECONDS = 10.0  # between garbage collections, on a free-threaded Python


class Helper:
    """It has no reference to the DB, so a DB that was never closed can still be collected."""

    def __init__(self, store: Store, writer: Writer | None) -> None:
        self._store = store
        self._writer = writer
        # As of the last check: the steps that writes had taken, and the gets that reached a table.
        self._paid_steps = 0 if writer is None else writer.paid_steps()
        self._lookups = 0
        self._next_collection = 0.0
        self._dismissal = Signal()
        self._thread = NamedThread("minilsm helper", is_daemon=True)

    def start(self) -> None:
        self._thread.start(self._run)  # if no thread can start, writers do all the work

    def stop(self) -> None:
        """Tell the thread to end. To wait for a step in progress, take the writer's mutex."""
        self._dismissal.set()

    def join(self) -> None:
        """Wait only briefly, as the thread may be in a logging handler that waits for us."""
        self._thread.join(_JOIN_SECONDS)

    def _run(self) -> None:
        pause = _IDLE_SECONDS
        while not self._dismissal.wait_at_most(pause):
            try:
                if self._store.follower is not None:
                    self._store.follower.let_go_of_old_files()
                pause = _POLL_SECONDS if self._writer is None else self._step(self._writer)
            except Exception as error:  # a writer that steps the same job gets the error too
                if self._store.state is OPEN and not self._dismissal.is_set:
                    log_message(ERROR, f"a background flush or compaction failed: {error}")
                pause = _RETRY_SECONDS
            if self._writer is not None:
                self._paid_steps = self._writer.paid_steps()

    def _step(self, writer: Writer) -> float:
        """Take steps while no writer does. Return the seconds to pause afterwards."""
        reads = self._store.tables.context
        while writer.paid_steps() == self._paid_steps and not self._dismissal.is_set:
            if not writer.step_while_idle(self._dismissal):
                self._lookups = reads.lookups
                self._free_obsolete_tables(writer)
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
