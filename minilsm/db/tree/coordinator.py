"""What the write side asks of the other processes that write to its database.

This base class does nothing, as it serves a database with one writer. db/sharing/ has the subclass
for shared=True. There are two locks. The *writer's mutex* is between the threads of this process,
and the *write lock* is between processes. Methods are called under the writer's mutex, unless they
say otherwise. Only the Writer takes and releases the write lock.
"""

from __future__ import annotations

from typing import NamedTuple

from mypy_extensions import i64

from minilsm import fs


class Position(NamedTuple):
    """Where a Tree stands. With the size of the current log, this is all that sharers publish."""

    recoveries: int  # how many recoveries these sharers have run
    first_sequence: int  # the last sequence number before any of these sharers wrote
    manifest_number: int
    manifest_size: int
    manifest_limit: int  # the size at which a new MANIFEST is started
    clock: int  # of the MANIFEST's latest version (see sharing/pins.py)
    next_file_number: int
    log_number: int
    previous_log_number: int  # that of the immutable memtable, or 0
    previous_log_size: int


class Keeper:
    """An exclusive turn (write/turns.py), which keeps the write lock while it is open."""

    def is_open(self) -> bool:
        raise NotImplementedError

    def needs_caller(self, waited: float) -> bool:
        """Whether the turn seems unable to end while the caller waits, after `waited` seconds."""
        raise NotImplementedError


class Coordinator:
    def __init__(self, is_shared: bool = False) -> None:
        self.is_shared = is_shared
        self.is_locked = not is_shared  # between try_lock() and unlock()

    # The write lock.

    def try_lock(self, ticket: fs.Ticket | None) -> bool:
        """Take the write lock and bring the tree up to date, or return False without waiting.

        `ticket` is the caller's place in the queue of processes, if the caller has one yet.
        """
        return True

    def unlock(self) -> None:
        """Publish, and release the write lock. The call is harmless if the lock is not held."""

    def keep_locked(self, keeper: Keeper) -> None:
        """Hold the write lock, even after unlock(), for as long as `keeper` is open."""

    def new_ticket(self, is_for_load: bool) -> fs.Ticket | None:
        """Return a place in the queue for try_lock(), or for try_lock_loads(). It needs no lock."""
        return None

    def check_wait(self, waited: float) -> None:
        """Raise if the caller can never get the write lock. This needs no mutex."""

    def lock_holder(self) -> tuple[int, float] | None:
        """The holder's process id, and the seconds that it has held the lock. It needs no mutex."""
        return None

    def try_lock_loads(self, ticket: fs.Ticket | None) -> bool:
        """Return False if another process is finishing a large load. Otherwise keep others out."""
        return True

    def unlock_loads(self) -> None:
        pass

    # Files.

    def publish(self) -> bool:
        """Show this process's writes and current version to the others. False if it could not."""
        return True

    def claim(self, table_number: int) -> None:
        """Keep the others from removing a table that is about to be written."""

    def unclaim(self, table_number: int) -> None:
        pass

    def removable(self, paths: list[str]) -> list[str]:
        """Return those of the obsolete files in `paths` that no other process needs."""
        return paths

    # Dividing the merging among the processes.

    def note_merging(self, has_job: bool) -> None:
        """Tell the others whether this process is at work on a flush or a compaction."""

    def is_another_merging(self) -> bool:
        """Ask this only while this process has no job."""
        return False

    def take_bytes_by_others(self) -> i64:
        """How many bytes the others have logged since the last call. This needs no mutex."""
        return 0

    def begin_idle_step(self, has_job: bool, is_survey_due: bool) -> bool:
        """Whether the helper thread should look for work. False if nothing has changed."""
        return True

    def end_idle_step(self, has_more: bool) -> None:
        """The step that begin_idle_step() allowed has ended without an error."""

    # Closing.

    def leave(self) -> None:
        """This process no longer counts as a writer that has the database open."""

    def is_last_writer(self) -> bool:
        """Whether no other writer has the database open. Call leave() first."""
        return True

    def has_anyone_written(self) -> bool:
        """Whether any process has written since the sharing began. Hold the write lock to ask."""
        return False

    def close(self) -> None:
        """Release every lock and file that this process holds in order to share."""
