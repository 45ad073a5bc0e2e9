"""Closing a database that is open for writing.

To *settle* is to finish the flushes and compactions that are due, and to sync the log. The last
writer to close then *seals* the database: it records in the MANIFEST where the log ends.

The store is in the state CLOSING, so no other call gets in between the steps here, except another
thread's close(). Whichever close() finishes first moves the store on to CLOSED.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial

from minilsm.db.compaction.rules import RULES, RULES_IN_A_HURRY
from minilsm.db.compaction.step import Step
from minilsm.db.read.store import CLOSING
from minilsm.db.write.writer import BRIEFLY, SHORT_STEP, Writer
from minilsm.errors import ClosedError, LockedError, StorageError


def close_writer(writer: Writer, settle: bool) -> None:
    try:
        is_last_writer = writer.leave()
        directory = writer.store.directory
        if writer.store.state is not CLOSING:  # an earlier close() has done the work
            return
        if directory.is_gone() or (directory.is_lost() and not (settle and writer.has_written)):
            return  # only writes that another database has displaced are worth an error
        if not settle:
            if not writer.tree.coordinator.is_shared:  # a sharer leaves this to the next writer
                writer.while_closing(writer.scheduler.replace_broken_log)
        elif writer.has_written:
            _settle(writer, True, math.inf)
        elif is_last_writer:
            _settle_for_others(writer)
    except ClosedError:
        if writer.store.state is CLOSING:  # otherwise another thread has finished the closing
            raise
    finally:
        writer.release_files()


def _settle_for_others(writer: Writer) -> None:
    """This writer has no writes of its own to lose, so it does not insist on the write lock."""
    with suppress(LockedError):  # a new writer has come, and will do this work when it closes
        try:
            has_anyone_written = writer.while_closing(
                writer.tree.coordinator.has_anyone_written, BRIEFLY
            )
        except StorageError as error:
            writer.tree.messages.warning(f"the recovery is left for later: {error}")
        else:
            _settle(writer, has_anyone_written or writer.has_taken_on_work, BRIEFLY)


def _settle(writer: Writer, must_merge: bool, patience: float) -> None:
    tree = writer.tree
    writer.while_closing(writer.scheduler.replace_broken_log, patience)
    limit = tree.compacted_bytes + writer.scheduler.slice_size()
    try:
        while must_merge:
            rules = RULES if tree.compacted_bytes < limit else RULES_IN_A_HURRY
            step = Step(SHORT_STEP, waits_for_disk=True, is_idle=True, is_resting=True, rules=rules)
            must_merge = writer.step_while_closing(step, patience)
    except BaseException:
        with suppress(LockedError):  # Ctrl-C must be able to end a wait for another process
            writer.while_closing(partial(tree.sync_log, "a log at close"), BRIEFLY)
        raise
    writer.while_closing(partial(_finish, writer), patience)
    writer.scheduler.buffer.release_memory()


def _finish(writer: Writer) -> None:
    """This runs under both locks, so that no write comes between the sync and the seal."""
    tree = writer.tree
    if not tree.versions.is_as_opened:
        try:
            writer.scheduler.finish_flush()
        finally:
            tree.sync_log("a log at close")
        if tree.coordinator.is_last_writer():
            tree.seal()
    writer.store.mark_closed()
    if tree.coordinator.is_shared:  # then release_files() lacks the lock that this needs
        writer.scheduler.abandon()
        tree.remove_all_garbage()
