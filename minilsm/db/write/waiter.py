"""A writer that waits for another gives up in time, and says whom it is waiting for."""

from __future__ import annotations

import time

from minilsm.db.tree.tree import Tree
from minilsm.db.write.turns import Queue, Wait
from minilsm.errors import LockedError


def check_wait(tree: Tree, turns: Queue, wait: Wait) -> None:
    """Call this before each sleep, holding no lock."""
    seconds, path = wait.seconds(), tree.store.directory.path
    tree.coordinator.check_wait(seconds)
    if seconds >= wait.patience:
        raise LockedError(
            f"gave up writing to {path} after {wait.patience:g} seconds, because "
            f"{_obstacle(tree, turns)}; try again, or end that work if it is stuck"
        )
    if wait.must_tell():
        tree.messages.warn_at_once(f"a write is waiting, because {_obstacle(tree, turns)}")


def _obstacle(tree: Tree, turns: Queue) -> str:
    holder = tree.coordinator.lock_holder()
    if holder is not None:
        return f"process {holder[0]} has held the write lock for {holder[1]:.1f} seconds"
    for turn in list(turns)[:1]:
        if turn.started_at:
            seconds = time.monotonic() - turn.started_at
            return f"a transaction in this process has been open for {seconds:.1f} seconds"
    return "another thread or process is writing or loading"
