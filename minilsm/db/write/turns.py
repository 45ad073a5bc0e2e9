"""Transactions take turns, first come first served, and other writes queue behind them.

While no transaction heads the queue, a write does not join it. It checks that under the writer's
lock, and a transaction passes through that lock once it is at the head. So no write can land
between a transaction's reads and its commit.

The queue changes only by single list operations. So end() is safe in a finalizer and after Ctrl-C.
"""

from __future__ import annotations

import sys
from _thread import allocate_lock, get_ident
from contextlib import suppress
from typing import Final, final

from minilsm.db.read.store import Store
from minilsm.errors import Error
from minilsm.mutex import AbandonedError

_PATIENCE: Final = 0.1  # seconds between looks at whether the database has been closed


@final
class Turn:
    def __init__(self, queue: list[Turn], is_exclusive: bool) -> None:
        self.is_exclusive: Final = is_exclusive
        self.thread = get_ident()
        self.is_committing = False
        self._queue: Final = queue
        self._lasting: Final = allocate_lock()
        self._lasting.acquire()

    def wait(self, store: Store) -> None:
        """Join the queue, and wait to head it. The caller must end() it, even if this raises."""
        refuse_if_inside(self._queue)
        self._queue.append(self)
        while True:
            store.current_view()
            queue = self._queue.copy()
            if queue[0] is self:
                return
            if sys.is_finalizing():
                raise AbandonedError("the program's exit stopped a thread that was writing")
            queue[queue.index(self) - 1]._lasting.acquire(timeout=_PATIENCE)

    def end(self) -> None:
        with suppress(ValueError):
            self._queue.remove(self)
            self._lasting.release()


def own_turn(queue: list[Turn]) -> Turn | None:
    thread = get_ident()
    return next((it for it in queue.copy() if it.thread == thread), None)


def refuse_if_inside(queue: list[Turn]) -> None:
    if queue and (turn := own_turn(queue)) is not None:
        raise Error(
            "this thread has a transaction open, and would wait for itself: "
            "write through the transaction, or after its `with` block"
            if turn.is_exclusive
            else "a signal handler or a callback called in the middle of another call"
        )


def is_committing(queue: list[Turn]) -> bool:
    """Whether this thread heads the queue, and is writing its transaction."""
    return any(it.is_committing and it.thread == get_ident() for it in queue[:1])


def must_wait(queue: list[Turn]) -> bool:
    return any(it.is_exclusive for it in queue[:1]) and not is_committing(queue)
