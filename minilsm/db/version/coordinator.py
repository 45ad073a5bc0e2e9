"""What the write path asks of the other processes that write to its database.

This class is the answer for a database with one writer: there are none. db/sharing/ has the other
answer. Every method is called under the writer's lock, which is a lock between threads. The *write
lock* below is the one between processes.
"""

from __future__ import annotations

from collections.abc import Callable, Container
from typing import TypeVar

from mypy_extensions import i64

_T = TypeVar("_T")


class Coordinator:
    def __init__(self, is_shared: bool = False) -> None:
        self.is_shared = is_shared
        self.is_locked = not is_shared  # between lock() and unlock()
        self.may_give_up = False  # lock() raises LockedError rather than wait for long
        self.is_exiting = False  # likewise, while the program's exit waits for the writer's lock

    def lock(self) -> None:
        """Take the write lock, unless it is held, and bring the engine up to date."""

    def unlock(self) -> None:
        """Show the others what has been done, and let them write. It is harmless if not locked."""

    def keep_locked(self, turn: object, queue: Container[object]) -> None:
        """Keep the others out, even after unlock(), for as long as `turn` is in `queue`."""

    def publish(self) -> bool:
        """Show the others what has been done. False if they do not know the current version."""
        return True

    def claim(self, table_number: int) -> None:
        """Keep the others from removing a table that is about to be written."""

    def release_claims(self) -> None:
        """Give up the claims on tables that have been committed or discarded."""

    def removable(self, paths: list[str]) -> list[str]:
        """Those of these obsolete files that no other process needs."""
        return paths

    def is_another_merging(self) -> bool:
        """Whether another process has a flush or a compaction under way."""
        return False

    def take_bytes_by_others(self) -> i64:
        """How many bytes the others have logged since the last call."""
        return 0

    def begin_idle_step(self) -> bool:
        """False if nothing has happened that could give the helper thread work."""
        return True

    def end_idle_step(self, has_more: bool) -> None:
        """The step that begin_idle_step() allowed has ended well."""

    def run_as_only_load(self, action: Callable[[], _T]) -> _T:
        """Call it while no other process is ending a large load. It needs no lock of the writer."""
        return action()

    def start_closing(self) -> None:
        """This process no longer counts as a writer that has the database open."""

    def is_last_writer(self) -> bool:
        """After start_closing(): whether no other writer has it open."""
        return True

    def has_anyone_written(self) -> bool:
        """Under the write lock: whether any process has, since the first of them opened it."""
        return False

    def close(self) -> None:
        """Let go of everything."""
