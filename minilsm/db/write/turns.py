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
import time
import weakref
from collections.abc import Callable
from typing import Final, final

from minilsm.base.mutex import AbandonedError
from minilsm.base.waiting import (
    Signal,
    caller,
    is_in_event_loop,
    is_in_scheduler,
    is_main_caller,
    thread_id,
)
from minilsm.db.tree.coordinator import Keeper
from minilsm.db.write.place import Place
from minilsm.errors import Error

_CHECK_SECONDS: Final = 0.1  # between a waiting turn's checks of the queue, and for close()
# After this long a waiter says whom it waits for, and one that may be waiting for itself gives up.
LONG_WAIT: Final = 10.0


@final
class Wait:
    """How long one call has waited, and how long it may."""

    def __init__(self, patience: float) -> None:
        self.patience: Final = patience
        self._since = 0.0
        self._has_told = False

    def seconds(self) -> float:
        """The first call starts the clock."""
        now = time.monotonic()
        self._since = self._since or now
        return now - self._since

    def must_tell(self) -> bool:
        """True once, when the wait has become long."""
        if self._has_told or self.seconds() < LONG_WAIT:
            return False
        self._has_told = True
        return True


@final
class Turn(Keeper):
    def __init__(self, queue: Queue, is_exclusive: bool) -> None:
        self.is_exclusive: Final = is_exclusive
        self.owner = caller()
        # Whether this exclusive turn's owner may write to the database. Writer.in_turn() allows
        # that from the start. A transaction allows it only during the commit.
        self.allows_own_writes = False
        self.queue: Final = queue
        self.started_at = 0.0  # the time from which this exclusive turn has kept others out
        self._thread: Final = thread_id()
        # For an open transaction: where it began, and where another caller last took it up. The
        # transaction owns the places, since their frames may be all that keeps it alive.
        self._places: list[weakref.ref[Place]] = []
        self._is_used = False
        self._ended: Final = Signal()

    def wait(self, wait: Wait, check: Callable[[Wait], object] | None) -> None:
        """Join the queue and wait to be first. The caller must remove the turn, even on error.

        check(wait) is called before each sleep, and may raise to give up.
        """
        refuse_if_inside(self.queue)
        self.queue[self] = None
        while (turns := list(self.queue))[0] is not self:
            turns[0].check_wait(wait.seconds())
            if check is not None:
                check(wait)
            before = turns[turns.index(self) - 1]
            if not sys.is_finalizing():
                seconds = min(max(wait.patience - wait.seconds(), 0), _CHECK_SECONDS)
                before._ended.wait(seconds, before._thread)
            elif before.started_at:
                raise AbandonedError("the program's exit stopped a thread that was writing")
            else:  # the exit has stopped a thread that was only waiting
                self.queue.pop(before, None)

    def start(self) -> None:
        self.started_at = time.monotonic()

    def hand_out(self, places: list[Place]) -> None:
        """The calling code now holds this transaction, and may hand it on (see place.py)."""
        places[1:] = [Place()]
        self._places = [weakref.ref(it) for it in places]
        self.owner = caller()

    def note_use(self, places: list[Place]) -> None:
        self._is_used = True
        if self.owner != caller():
            self.hand_out(places)

    def allow_own_writes(self) -> None:
        self.owner = caller()
        self._places = []
        self.allows_own_writes = True

    def wake_next(self) -> None:
        """Let the next turn begin at once. Without this call, that takes up to _CHECK_SECONDS."""
        self._ended.set()

    def check_wait(self, waited: float) -> None:
        if self.needs_caller(waited):
            raise Error(
                "this thread has a transaction open, and would wait for itself: "
                "write through the transaction, as tx[key] or namespace.within(tx)[key], "
                "or after its `with` block"
                if self.is_exclusive
                else "a signal handler or a callback called in the middle of another call"
            )

    def is_open(self) -> bool:
        return self in self.queue

    def needs_caller(self, waited: float) -> bool:
        if self._thread == thread_id() and is_in_scheduler():  # no greenlet of this thread can run
            return True
        places = [place for it in self._places if (place := it()) is not None]
        if not places:
            return self.owner == caller()
        is_overdue = min(waited, time.monotonic() - self.started_at) >= LONG_WAIT
        for place in places:
            # The main thread gets a new id if a host patches Python during the transaction.
            if place.caller == caller() or (place.is_main and is_main_caller()):
                if is_overdue or is_in_event_loop():
                    return True
                is_handed_on = places[-1].caller != place.caller
                if place.is_main or place.has_moved_on():
                    if not is_handed_on or place.is_with_statement():
                        return True
        # A pool's thread may have begun the transaction on behalf of the caller, or of its loop.
        if is_overdue and (is_in_event_loop() or not self._is_used):
            return not (places[0].is_main or places[0].is_with_statement())
        return False


Queue = dict[Turn, None]


def in_line(
    queue: Queue, action: Callable[[], object], wait: Wait, check: Callable[[Wait], object] | None
) -> None:
    """Call `action` once all earlier callers are done. Unlike under a Mutex, it may yield."""
    turn = Turn(queue, False)
    try:
        turn.wait(wait, check)
        action()
    finally:
        queue.pop(turn, None)
        turn.wake_next()


def own_turn(queue: Queue) -> Turn | None:
    owner = caller()
    return next((it for it in list(queue) if it.owner == owner), None)


def refuse_if_inside(queue: Queue) -> None:
    """Raise if the caller already has a turn, and so would wait for itself."""
    if queue:
        for turn in list(queue):
            turn.check_wait(0)


def may_write_in_own_turn(queue: Queue) -> bool:
    """Whether the caller has the first turn, and that turn allows the caller to write."""
    return any(it.allows_own_writes and it.owner == caller() for it in list(queue)[:1])


def must_wait(queue: Queue) -> bool:
    return any(it.is_exclusive for it in list(queue)[:1]) and not may_write_in_own_turn(queue)
