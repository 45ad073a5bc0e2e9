"""Copying an open database: its tables are linked, and its memtables become one more table."""

from __future__ import annotations

import errno
import itertools
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from minilsm import fs
from minilsm.db.compaction.merge_job import MergeJob, Output
from minilsm.db.filenames import Directory
from minilsm.db.foreign.dialect import detect_codec, dialect_of
from minilsm.db.read.store import Store
from minilsm.db.read.view import View
from minilsm.db.tree.version_set import install_version
from minilsm.db.version.edit import VersionEdit
from minilsm.db.version.manifest import read_manifest
from minilsm.errors import ExistsError, StorageError
from minilsm.table.compression import NONE


def checkpoint(store: Store, target: Directory) -> None:
    store.current_view()  # raises if the database is closed
    existed = fs.exists(target.path)
    if existed and (fs.list_dir(target.path) or not fs.is_dir(target.path)):
        raise ExistsError(f"{target.path} exists and is not an empty directory")
    fs.make_dir(target.path)
    try:
        if not existed:
            fs.imitate_directory(target.path, store.directory.path)
        fs.create_like(target.lock, store.directory.path)  # the new files take its permissions
        store.with_view(partial(_copy, store, target))
        fs.remove(target.lock)
    except BaseException:
        with suppress(StorageError):
            for path in [target.lock, target.current, *(path for _, _, path in target.files())]:
                fs.remove(path)
            if not existed:
                fs.remove_dir_if_empty(target.path)
        raise


def _give_table(numbers: Iterator[int], job: MergeJob) -> None:
    job.open_table(next(numbers))


def _copy(store: Store, target: Directory, view: View) -> None:
    """Holding the view keeps our own writer from deleting the view's tables."""
    sequence = view.memtable.sequence
    files = view.version.files()
    for file in files:
        source = store.directory.find_table(file.number)
        try:
            fs.link_or_copy(source, target.join(os.path.basename(source)))
        except StorageError as error:
            if error.errno == errno.ENOENT and not fs.exists(source):
                raise view.tables.missing(file.number) from None
            raise
        if file.is_same is not None and not file.is_same(file.stamp, fs.stamp(source) or 0):
            raise view.tables.missing(file.number)  # the file is now another database's
    note = dialect_of(read_manifest(store.directory), store.directory, store.directory.files())
    note = note._replace(codec=note.codec or detect_codec(files, view.tables))
    target.use_sst_suffix(note.sst)
    numbers = itertools.count(max((file.number for file in files), default=0) + 1)
    output = Output(target, store.options.layout(note.codec or NONE))
    edit = VersionEdit()
    sources = view.memory_sources(sequence)
    job = MergeJob(sources, output, [], None)
    edit.added.extend((0, file) for file in job.run(partial(_give_table, numbers)))
    edit.log_number, edit.last_sequence = 0, sequence
    install_version(target, view.version.apply(edit), next(numbers), note)
