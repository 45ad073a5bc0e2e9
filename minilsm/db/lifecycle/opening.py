"""Opening a directory: for reading, or locking it and making it ready for writes."""

from __future__ import annotations

from contextlib import ExitStack

from minilsm import fs
from minilsm.base.indexeddb import is_named_as_indexeddb
from minilsm.base.logs import WARNING, log_message
from minilsm.db.filenames import Directory
from minilsm.db.foreign.nested import check_before_creating
from minilsm.db.foreign.recognition import (
    holds_database,
    own_files,
    require_database,
)
from minilsm.db.lifecycle.lifecycle import run_deferred_closes
from minilsm.db.lifecycle.recovery import Recovered, Recovery
from minilsm.db.lifecycle.refresh import Refresher
from minilsm.db.lifecycle.resume import resume
from minilsm.db.options import Options
from minilsm.db.read.caches import new_table_cache
from minilsm.db.read.store import Store
from minilsm.db.read.view import empty_view
from minilsm.db.tree.coordinator import Coordinator
from minilsm.db.tree.tree import Tree
from minilsm.db.tree.version_set import install_version
from minilsm.db.version.note import Note
from minilsm.db.version.version import Version
from minilsm.db.write.catch_up import finish_earlier_work
from minilsm.db.write.writer import Writer
from minilsm.errors import ExistsError
from minilsm.table.compression import SNAPPY


def open_for_reading(directory: Directory, options: Options) -> tuple[Store, Refresher]:
    check_presence(directory, options)
    refresher = Refresher(directory, options)
    return Store(directory, options, refresher.read_all(None)), refresher


def lock_directory(recovery: Recovery, exists: bool, on_failure: ExitStack) -> fs.FileLock:
    directory, options = recovery.directory, recovery.options
    run_deferred_closes()  # a DB whose close() was put off may still hold this LOCK
    if not exists:
        check_before_creating(directory)
        fs.make_dir(directory.path)
    elif not fs.exists(directory.lock):
        recovery.try_out()  # if this rejects the database, no LOCK is left behind
    lock = directory.take_lock(options.lock_timeout, options.shared)
    on_failure.callback(lock.release)
    return lock


def open_for_writing(
    directory: Directory, options: Options, on_failure: ExitStack
) -> tuple[Store, Writer]:
    exists, recovery = check_presence(directory, options), Recovery(directory, options)
    lock = lock_directory(recovery, exists, on_failure)
    if not (exists and fs.exists(directory.current)) and not check_presence(directory, options):
        create(directory, options)
    recovered = recovery.for_writing()
    recovered.replay.warn()
    store = empty_store(directory, options)
    on_failure.callback(store.release_all)
    tree = Tree(store, Coordinator())
    on_failure.callback(tree.close_files)
    store.show(resume(tree, recovered, recovery.lacked_lock_file))
    tree.remove_obsolete_files(False)
    tree.messages.emit()
    writer = Writer(tree, lock)
    if was_left_open(recovered):
        finish_earlier_work(writer)
    return store, writer


def empty_store(directory: Directory, options: Options) -> Store:
    """The key order must be settled."""
    return Store(directory, options, empty_view(options.order, new_table_cache(directory, options)))


def was_left_open(recovered: Recovered) -> bool:
    """Whether minilsm wrote last, and ended without close()."""
    note = recovered.manifest.note
    return note is not None and not (
        note.closed and note.log_size == (recovered.replay.intact_log_size or 0)
    )


def check_presence(directory: Directory, options: Options) -> bool:
    """Return whether the database exists. Raise if the options demand the opposite."""
    if options.read_only or not options.create_if_missing:
        require_database(directory)
    elif not holds_database(directory):
        return False
    if options.error_if_exists:
        raise ExistsError(f"there is already a database at {directory.path}")
    return True


def create(directory: Directory, options: Options) -> None:
    """Write the MANIFEST and CURRENT of an empty database.

    resume() creates the log later, because a log without CURRENT would look like lost data.
    """
    number = max((it[0] for it in own_files(directory.files())), default=0) + 1
    note = Note(codec=options.codec or SNAPPY)
    install_version(directory, Version(options.order, [], 0, 0), number, note)
    if options.order.bytewise and is_named_as_indexeddb(directory.path):
        log_message(
            WARNING,
            f"the new database {directory.path} is in the bytewise order, so Chromium will reject "
            "it; for an IndexedDB, write to a copy of one that Chromium made",
        )
