"""Recovering a shared database: for its first writer, and after a writer has died or failed.

This is the recovery of an ordinary opening, run under the write lock. So it keeps every whole
record that it finds, published or not, and never appends to a log that ends in a broken record. The
recovery ends by publishing the new position, which this process then follows as all the others do.
"""

from __future__ import annotations

from contextlib import ExitStack, suppress

from minilsm import fs
from minilsm.db.compaction.scheduler import Scheduler
from minilsm.db.filenames import TABLE
from minilsm.db.lifecycle.opening import recover, resume, was_left_open
from minilsm.db.lifecycle.recovery import Recovered
from minilsm.db.read.store import Store
from minilsm.db.read.view import View
from minilsm.db.sharing.pins import Garbage
from minilsm.db.sharing.side_file import MOST_FILES, NOWHERE, Position, SideFile
from minilsm.db.tree.coordinator import Coordinator
from minilsm.db.tree.messages import Messages
from minilsm.errors import StorageError, UnsupportedError


class _Unpublished(Coordinator):
    """Keeps the recovery from removing files, since readers are still at the old position."""

    def __init__(self) -> None:
        super().__init__(True)
        self.is_locked = True

    def publish(self) -> bool:
        return False


def position_of(scheduler: Scheduler, view: View, recoveries: int, first_sequence: int) -> Position:
    versions, recorded = scheduler.versions, view.version.recorded
    previous = None if view.immutable is None else scheduler.log.previous()
    return Position(
        recoveries,
        first_sequence,
        recorded.manifest_number,
        recorded.manifest_size,
        versions.manifest_limit,
        recorded.clock,
        versions.next_file_number,
        scheduler.log.number,
        0 if previous is None else previous.number,
        0 if previous is None else int(previous.writer.size),
    )


def take_over(store: Store, side_file: SideFile, garbage: Garbage, messages: Messages) -> bool:
    """Recover and publish. Return whether the last writer ended without close().

    The caller must first have brought `store` up to the published position.
    """
    directory, options = store.directory, store.options
    directory.check_held()
    _, published = side_file.read()
    recovered = recover(directory, options)
    recovered.next_file_number = max(recovered.next_file_number, published.next_file_number)
    if recovered.next_file_number > MOST_FILES // 2:
        raise UnsupportedError(f"{directory.path} has file numbers too large for shared=True")
    if published != NOWHERE and _has_all_that_was_published(recovered, store.view, published):
        # Anything that recovery drops is then a write that never returned, and need not be kept.
        recovered.replay.to_keep.clear()
        _remove_unused_tables(recovered, store.view, garbage, published.clock)
    else:
        for warning in recovered.replay.warnings:
            messages.warning(warning)
    with ExitStack() as closing:
        new, scheduler = resume(directory, options, recovered, _Unpublished(), closing)
        first = new.view.memtable.sequence if published == NOWHERE else published.first_sequence
        position = position_of(scheduler, new.view, published.recoveries + 1, first)
        side_file.publish(position, scheduler.log.writer.size)
    return was_left_open(recovered)


def _has_all_that_was_published(recovered: Recovered, view: View, published: Position) -> bool:
    torn = recovered.manifest.torn
    if torn is not None and torn.offset < published.manifest_size:
        return False
    return recovered.replay.memtable.sequence >= view.memtable.sequence


def _remove_unused_tables(recovered: Recovered, view: View, garbage: Garbage, clock: int) -> None:
    """Recovery needs some space, and a killed load may have filled the disk."""
    needed = view.version.table_numbers() | recovered.version.table_numbers()
    unused = [
        path
        for number, kind, path in recovered.listing
        if kind == TABLE and number not in needed and number < recovered.next_file_number
    ]
    with suppress(StorageError):  # they are tried again after the recovery
        for path in garbage.removable(unused, clock):
            fs.remove(path, False)
