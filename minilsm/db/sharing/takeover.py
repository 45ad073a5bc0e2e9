"""Recovering a shared database: for its first writer, and after a writer has died or failed.

This is the recovery of an ordinary opening, run under the write lock. So it keeps every whole
record that it finds, published or not, and never appends to a log that ends in a broken record. It
resets the sharer's own Tree. Readers stay at the old position until the new one is published.
"""

from __future__ import annotations

from contextlib import suppress

from minilsm import fs
from minilsm.db.filenames import TABLE
from minilsm.db.lifecycle.opening import was_left_open
from minilsm.db.lifecycle.recovery import Recovered, Recovery
from minilsm.db.lifecycle.resume import resume
from minilsm.db.read.store import Store
from minilsm.db.sharing.follower import SharedFollower, version_at
from minilsm.db.sharing.pins import Garbage
from minilsm.db.sharing.side_file import MOST_FILES, NOWHERE, SIZE_MASK, SideFile
from minilsm.db.tree.coordinator import Position
from minilsm.db.tree.tree import Tree
from minilsm.db.version.version import Version
from minilsm.errors import CorruptionError, StorageError, UnsupportedError


def take_over(
    tree: Tree, recovery: Recovery, side_file: SideFile, follower: SharedFollower, garbage: Garbage
) -> bool:
    """Recover and publish. Return whether the last writer ended without close()."""
    directory = tree.store.directory
    directory.check_held()
    state, published = side_file.read()
    recovered = recovery.for_writing()
    next_file_number = max(recovered.next_file_number, published.next_file_number)
    if next_file_number > MOST_FILES // 2:
        raise UnsupportedError(f"{directory.path} has file numbers too large for shared=True")
    if published != NOWHERE and _has_all_published(recovered, published, state & SIZE_MASK):
        # Anything that recovery drops is then a write that never returned, and need not be kept.
        recovered.replay.to_keep.clear()
        with suppress(CorruptionError, StorageError):  # they are tried again after the recovery
            _remove_unused_tables(tree.store, recovered, published, garbage)
    else:
        for warning in recovered.replay.warnings:
            tree.messages.warning(warning)
    view = resume(tree, recovered, recovery.lacked_lock_file, next_file_number)
    first = view.memtable.sequence if published == NOWHERE else published.first_sequence
    follower.publish_recovery(view, tree.position(view, published.recoveries + 1, first))
    return was_left_open(recovered)


def _has_all_published(recovered: Recovered, published: Position, log_size: int) -> bool:
    # A version's clock is one more than the next file number in its edit, and grows with each edit.
    if recovered.manifest.next_file_number + 1 < published.clock:
        return False
    sizes = {published.previous_log_number: published.previous_log_size}
    sizes[published.log_number] = log_size
    return all(
        number < recovered.version.log_number  # that log has been flushed
        or recovered.replay.replayed_sizes.get(number, 0) >= size
        for number, size in sizes.items()
    )


def _remove_unused_tables(
    store: Store, recovered: Recovered, published: Position, garbage: Garbage
) -> None:
    """Recovery needs some space, and a killed load may have filled the disk."""
    needed = version_at(store, Version(store.order, [], 0, 0), published).table_numbers()
    needed |= recovered.version.table_numbers()
    limit = max(recovered.next_file_number, published.next_file_number)
    unused = [
        path
        for number, kind, path in recovered.listing
        if kind == TABLE and number not in needed and number < limit
    ]
    for path in garbage.removable(unused, published.clock):
        fs.remove(path, False)
