"""Transactions take turns, first come first served, and other writes queue behind them.

A large batch, a range deletion and the commit of a load take turns too. Most of those turns are
*exclusive*, as a transaction's is: no other thread writes during them. An ordinary write joins the
queue only if an exclusive turn is at the head of the queue, or if another process has the write
lock. The write checks that under the writer's mutex. An exclusive turn that reaches the head takes
that mutex once, and so waits for any write that passed the check earlier. So no write can land
between a transaction's reads and its commit.

A turn leaves the queue by `queue.pop(turn, None)` as the first call of a `finally`. That is not
wrapped in a method, because Ctrl-C can interrupt on entry to a Python function, but not a builtin.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Final, final

from minilsm.base.mutex import AbandonedError
from minilsm.base.waiting import Signal, caller
from minilsm.errors import Error

_PATIENCE: Final = 0.1  # seconds between a waiting turn's checks of the queue, and for close()


@final
class Turn:
    def __init__(self, queue: Queue, is_exclusive: bool) -> None:
        self.is_exclusive: Final = is_exclusive
        self.owner = caller()
        # Whether this exclusive turn's owner may write to the database. Writer.in_turn() allows
        # that from the start. A transaction allows it only during the commit.
        self.allows_own_writes = False
        self.queue: Final = queue
        self._has_started = False
        self._ended: Final = Signal()

    def wait(self, while_waiting: Callable[[], object]) -> None:
        """Join the queue and wait to be first. The caller must remove the turn, even on error."""
        refuse_if_inside(self.queue)
        self.queue[self] = None
        while (turns := list(self.queue))[0] is not self:
            while_waiting()
            before = turns[turns.index(self) - 1]
            if not sys.is_finalizing():
                before._ended.wait_at_most(_PATIENCE)
            elif before._has_started:
                raise AbandonedError("the program's exit stopped a thread that was writing")
            else:  # the exit has stopped a thread that was only waiting
                self.queue.pop(before, None)

    def start(self) -> None:
        """This exclusive turn is now keeping other writers out."""
        self._has_started = True

    def allow_own_writes(self) -> None:
        self.owner = caller()
        self.allows_own_writes = True

    def wake_next(self) -> None:
        """Let the next turn begin at once. Without this call, that takes up to _PATIENCE."""
        self._ended.set()


Queue = dict[Turn, None]


def own_turn(queue: Queue) -> Turn | None:
    owner = caller()
    return next((it for it in list(queue) if it.owner == owner), None)


def refuse_if_inside(queue: Queue) -> None:
    """Raise if this thread already has a turn, since the thread would wait for itself."""
    if queue and (turn := own_turn(queue)) is not None:
        raise Error(
            "this thread has a transaction open, and would wait for itself: "
            "write through the transaction, as tx[key] or namespace.within(tx)[key], "
            "or after its `with` block"
            if turn.is_exclusive
            else "a signal handler or a callback called in the middle of another call"
        )


def may_write_in_own_turn(queue: Queue) -> bool:
    """Whether this thread has the first turn, and that turn allows the thread to write."""
    return any(it.allows_own_writes and it.owner == caller() for it in list(queue)[:1])


def must_wait(queue: Queue) -> bool:
    return any(it.is_exclusive for it in list(queue)[:1]) and not may_write_in_own_turn(queue)
