"""The thread that flushes and compacts while no writer does.

It goes by the steps that writes pay for, so a program that only polls or writes a trickle is idle.
In a shared database it also closes the files that other processes have removed.
"""

from __future__ import annotations

import logging
import threading
from contextlib import suppress

from minilsm.db.read.store import Store
from minilsm.db.write.writer import Writer

_IDLE_SECONDS = 0.05  # without a step by a writer, before the helper steps
_POLL_SECONDS = 0.5  # between looks, once it has found nothing to do
_READING_SECONDS = 0.02  # between steps, while gets compete for the GIL
_RETRY_SECONDS = 10.0
_JOIN_SECONDS = 2.0

_log = logging.getLogger("minilsm")


class Helper:
    """It does not keep a DB alive."""

    def __init__(self, store: Store, writer: Writer | None) -> None:
        self._store = store
        self._writer = writer
        self._paid_steps = 0 if writer is None else writer.room.paid_steps  # at the last look,
        self._lookups = 0  # and how many gets had reached a table by then
        self._stopping = False
        self._alarm = threading.Lock()  # released to end a pause; an Event has a lock inside
        self._alarm.acquire()
        self._thread = threading.Thread(target=self._run, name="minilsm helper", daemon=True)

    def start(self) -> None:
        with suppress(RuntimeError):  # no threads to be had: writers do all the work
            self._thread.start()
            if self._writer is not None:
                self._writer.scheduler.may_use_threads = True

    def stop(self) -> None:
        """It takes no further step. Whoever gets the writer's lock next knows that none is on."""
        self._stopping = True
        with suppress(RuntimeError):  # it was stopped before
            self._alarm.release()

    def join(self) -> None:
        """Only for tidiness, so not for long: it may be in a logging handler that waits for us."""
        with suppress(RuntimeError):  # it never started, or it is this thread
            self._thread.join(_JOIN_SECONDS)

    def _run(self) -> None:
        pause = _IDLE_SECONDS
        while not self._alarm.acquire(timeout=pause):
            try:
                if self._store.follower is not None:
                    self._store.follower.let_go_of_old_files()
                pause = _POLL_SECONDS if self._writer is None else self._step(self._writer)
            except Exception as error:  # writers meet it too, when they step the same job
                if not self._stopping:
                    _log.error("a background flush or compaction failed: %s", str(error))
                pause = _RETRY_SECONDS
            if self._writer is not None:
                self._paid_steps = self._writer.room.paid_steps

    def _step(self, writer: Writer) -> float:
        """Take steps while no writer does. Return how long to pause then."""
        reads = self._store.tables.context
        while writer.room.paid_steps == self._paid_steps and not self._stopping:
            if not writer.step_while_idle():
                self._lookups = reads.lookups
                return _POLL_SECONDS
            if reads.lookups != self._lookups:
                self._lookups = reads.lookups
                return _READING_SECONDS
        return _IDLE_SECONDS
