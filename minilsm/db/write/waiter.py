"""Waiting for another writer: without a lock, for a limited time, and not in silence."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Final, TypeVar, final

from minilsm import fs
from minilsm.base.mutex import CallbackSection, Mutex
from minilsm.db.tree.tree import Tree
from minilsm.db.write.turns import Queue, Wait
from minilsm.errors import LockedError

_T = TypeVar("_T")


class LockIsTaken(Exception):
    """Ends an attempt that needs a lock while another process has it."""


@final
class Waiter:
    """It has no state that changes, so all of a Writer's callers use it at once."""

    def __init__(self, tree: Tree, turns: Queue, mutex: Mutex) -> None:
        self._tree: Final = tree
        self._turns: Final = turns
        self._mutex: Final = mutex
        self._timeout: Final[float] = tree.store.options.write_timeout
        # A signal handler that closes the database must not wait on top of the call that waits.
        self._section: Final = CallbackSection(has_locks=False)

    def new_wait(self, patience: float = math.inf) -> Wait:
        return Wait(min(patience, self._timeout))

    def keep_trying(
        self, attempt: Callable[[fs.Ticket | None], _T], wait: Wait, is_for_load: bool = False
    ) -> _T:
        """Join the queue of processes, and repeat `attempt` while it raises LockIsTaken."""
        ticket = self._tree.coordinator.new_ticket(is_for_load)
        if ticket is None:  # the database is not shared
            return attempt(None)
        try:
            result: _T = self._section.run(self._repeat, attempt, wait, ticket)
            return result
        finally:
            if ticket.is_in_queue():
                self._mutex.run(ticket.leave)  # so that close() cannot take the descriptor away

    def check_turn(self, wait: Wait) -> None:
        """Raise if a caller that waits for a turn should give up."""
        self._tree.store.current_view()
        self._check(wait)

    def _repeat(
        self, attempt: Callable[[fs.Ticket | None], _T], wait: Wait, ticket: fs.Ticket
    ) -> _T:
        while True:
            try:
                return attempt(ticket)
            except LockIsTaken:
                pass
            self._check(wait)
            ticket.pause()
            self._tree.store.catch_up()  # now, to shorten the time for which the lock will be held

    def _check(self, wait: Wait) -> None:
        tree, seconds = self._tree, wait.seconds()
        tree.coordinator.check_wait(seconds)
        if seconds >= wait.patience:
            raise LockedError(
                f"gave up writing to {tree.store.directory.path} after {wait.patience:g} seconds, "
                f"because {self._obstacle()}; try again, or end that work if it is stuck"
            )
        if wait.must_tell():
            tree.messages.warn_at_once(f"a write is waiting, because {self._obstacle()}")

    def _obstacle(self) -> str:
        holder = self._tree.coordinator.lock_holder()
        if holder is not None:
            return f"process {holder[0]} has held the write lock for {holder[1]:.1f} seconds"
        for turn in list(self._turns)[:1]:
            if turn.started_at:
                seconds = time.monotonic() - turn.started_at
                return f"a transaction in this process has been open for {seconds:.1f} seconds"
        return "another thread or process is writing or loading"
