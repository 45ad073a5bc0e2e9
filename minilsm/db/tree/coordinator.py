"""What the write path asks of the other processes that write to its database.

This base class does nothing, as it serves a database with one writer. db/sharing/ has the subclass
for shared=True. There are two locks. The *writer's mutex* is between the threads of this process,
and the *write lock* is between processes. Methods are called under the writer's mutex.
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
        # True while the exiting program waits for the writer's mutex. lock() gives up then too.
        self.exit_waits = False

    def lock(self) -> None:
        """Take the write lock, unless it is held, and bring the engine up to date."""

    def unlock(self) -> None:
        """Publish, and release the write lock. The call is harmless if the lock is not held."""

    def keep_locked(self, turn: object, queue: Container[object]) -> None:
        """Hold the write lock, even after unlock(), for as long as `turn` is in `queue`."""

    def publish(self) -> bool:
        """Show this process's writes and current version to the others. False if it could not."""
        return True

    def claim(self, table_number: int) -> None:
        """Keep the others from removing a table that is about to be written."""

    def release_claims(self) -> None:
        """Give up the claims on tables that have been committed or discarded."""

    def removable(self, paths: list[str]) -> list[str]:
        """Return those of the obsolete files in `paths` that no other process needs."""
        return paths

    def is_another_merging(self) -> bool:
        """Whether another process has a flush or a compaction under way."""
        return False

    def take_bytes_by_others(self) -> i64:
        """How many bytes the others have logged since the last call."""
        return 0

    def begin_idle_step(self) -> bool:
        """Whether the helper thread should look for work. False if nothing has changed."""
        return True

    def end_idle_step(self, has_more: bool) -> None:
        """The step that begin_idle_step() allowed has ended without an error."""

    def run_as_only_load(self, action: Callable[[], _T]) -> _T:
        """Run `action` once no other process is finishing a large load.

        This is the one method that is called without the writer's mutex.
        """
        return action()

    def start_closing(self) -> None:
        """This process no longer counts as a writer that has the database open."""

    def is_last_writer(self) -> bool:
        """Whether no other writer has the database open. Call start_closing() first."""
        return True

    def has_anyone_written(self) -> bool:
        """Whether any process has written since the sharing began. Hold the write lock to ask."""
        return False

    def close(self) -> None:
        """Release every lock and file that this process holds in order to share."""
