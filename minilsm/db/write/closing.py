"""The work of close() before the files are released. All of it needs the writer's mutex.

To *settle* is to finish the flushes and compactions that are due, and to sync the log. The last
writer to close then *seals* the database: it records in the MANIFEST where the log ends.
"""

from __future__ import annotations

from minilsm import fs
from minilsm.db.compaction.scheduler import Scheduler
from minilsm.db.write.housekeeper import Housekeeper
from minilsm.errors import LockedError, StorageError


def finish_writing(
    scheduler: Scheduler, housekeeper: Housekeeper, file_lock: fs.FileLock, settle: bool
) -> None:
    coordinator = scheduler.coordinator
    coordinator.start_closing()
    if settle and housekeeper.has_written:
        coordinator.lock()
    elif settle and coordinator.is_last_writer():
        _lock_to_close_for_others(scheduler, housekeeper)
    if coordinator.is_locked:
        housekeeper.replace_broken_log()
        scheduler.start_closing()
        if settle and not scheduler.versions.keeps_manifest_from_close:
            _settle(scheduler, housekeeper)
            if coordinator.is_last_writer():
                _seal(scheduler, file_lock)


def _lock_to_close_for_others(scheduler: Scheduler, housekeeper: Housekeeper) -> None:
    """Take the write lock for a last writer that has written nothing itself.

    That writer has no writes of its own to lose, so its close() does not raise if this fails.
    """
    coordinator = scheduler.coordinator
    coordinator.may_give_up = True
    try:
        coordinator.lock()
        housekeeper.has_written = coordinator.has_anyone_written()
    except LockedError:  # a new writer has come, and will do this work when it closes
        pass
    except StorageError as error:
        scheduler.versions.messages.warning(f"the recovery is left for later: {error}")
    coordinator.may_give_up = False


def _settle(scheduler: Scheduler, housekeeper: Housekeeper) -> None:
    try:
        while housekeeper.has_written and housekeeper.idle_step(scheduler.step):
            pass
        scheduler.coordinator.lock()
        scheduler.finish_flush()
    finally:
        scheduler.coordinator.lock()
        scheduler.log.sync(scheduler.log.writer.size, "a log at close")


def _seal(scheduler: Scheduler, file_lock: fs.FileLock) -> None:
    try:
        scheduler.log.trim()
        if not file_lock.is_lost():
            scheduler.versions.seal(scheduler.log.writer.size)
            scheduler.publish_if_behind()
    except StorageError as error:  # the log is synced, so no write is lost
        scheduler.versions.messages.warning(f"the end of the log is not recorded: {error}")
