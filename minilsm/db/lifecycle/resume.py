"""Making a recovered database ready for writes.

If close() left a short log, writing continues in that log, so that brief openings do not each
leave a small table. Any other log is written out as a table, to make its writes durable. Merely
syncing that log might not do so, because an fsync may have failed in an earlier process. The
bytes then stay readable in the kernel's cache, but no later fsync writes them or reports an
error.

The first commit after opening always starts a new MANIFEST. After a crash, that commit is made
at once, because the old MANIFEST's last edit may never have been synced. After a close(), the
commit can usually wait until the first write.
"""

from __future__ import annotations

from functools import partial

from minilsm import fs
from minilsm.db.compaction.jobs import Flush
from minilsm.db.compaction.merge_job import MergeJob
from minilsm.db.lifecycle.recovery import Recovered
from minilsm.db.memtable import MemTable
from minilsm.db.options import Options
from minilsm.db.read.view import View
from minilsm.db.tree.tree import Tree
from minilsm.db.version.edit import VersionEdit
from minilsm.db.version.note import Note
from minilsm.table.compression import SNAPPY

_SHORT_LOG_BYTES = 1 << 16  # a longer log is flushed, so that later openings need not replay it


def resume(
    tree: Tree, recovered: Recovered, is_log_doubted: bool, lowest_file_number: int = 0
) -> View:
    """Set `tree` to the recovered state, and return the view for the caller to show to readers.

    No older file is removed here, because readers may need those files until they see that view.
    If `is_log_doubted`, or if the log is another user's, writing goes on in a new log.
    """
    directory, options = tree.store.directory, tree.store.options
    # The *note* holds minilsm's own fields in the MANIFEST (version/note.py). The stored note is
    # `recovered.manifest.note`, which may be None. `recovered.note` is the one to use from now on:
    # foreign/dialect.py has filled in how to write, for example with which codec.
    replay, logs, note = recovered.replay, recovered.log_numbers, recovered.note
    if recovered.manifest.note is None:
        note = note.after_another_program(replay.memtable.sequence)
    note = note._replace(codec=options.codec or note.codec, closed=False)
    directory.keep_in_lost_folder(replay.to_keep)
    directory.use_sst_suffix(note.sst)
    tree.restart(recovered.version, max(recovered.next_file_number, lowest_file_number), note)
    # `note.shared` means that another program has written here; it is unrelated to shared=True.
    # Then never memory-map the log: that program might take the trailing zeros for damage.
    never_mapped = note.shared
    may_append = not is_log_doubted and bool(logs) and fs.may_write(directory.log(logs[-1]))
    if may_append and _can_continue_log(recovered, options):
        memtable = replay.memtable
        memtable.note_log(logs[0], note.log_size)
        tree.open_log(logs[0], note.log_size, never_mapped)
        if tree.coordinator.is_shared or not _is_manifest_complete(recovered, note):
            edit = VersionEdit()
            edit.log_number = logs[0]
            tree.record(edit)
    else:
        # Reuse the empty log of a failed opening. Otherwise each attempt to open on a full disk
        # would add another log.
        is_unused = may_append and len(logs) > 1 and logs[-1] > recovered.version.log_number
        is_unused = is_unused and fs.file_size(directory.log(logs[-1])) == 0
        number = logs[-1] if is_unused else tree.new_log_number()
        memtable = MemTable(options.order, number, replay.memtable.sequence)
        memtable.note_log(number, 0)
        tree.open_log(number, 0, never_mapped)
        _flush(tree, replay.memtable)
    return View(memtable, None, tree.versions.current, tree.store.tables)


def _flush(tree: Tree, memtable: MemTable) -> None:
    # With any codec but snappy, compressing a grown memtable could hold up the opening for seconds.
    options = tree.store.options
    has_grown = options.write_buffer_size * 2 < min(int(memtable.size), options.largest_buffer())
    flush = Flush(tree, memtable, not has_grown or tree.table_layout().codec == SNAPPY)
    try:
        tree.record_flush(memtable, flush.merging.run(partial(_give_table, tree)))
    finally:
        flush.release(tree)


def _give_table(tree: Tree, job: MergeJob) -> None:
    job.open_table(tree.new_table_number())


def _can_continue_log(recovered: Recovered, options: Options) -> bool:
    replay, logs = recovered.replay, recovered.log_numbers
    is_only_log = len(logs) == 1 and logs[0] >= recovered.version.log_number
    # close() synced the log and noted its size. Bytes beyond that size may not be on the disk.
    is_synced = replay.intact_log_size == recovered.note.log_size
    is_short = replay.memtable.size < min(options.write_buffer_size, _SHORT_LOG_BYTES)
    return is_only_log and is_synced and is_short


def _is_manifest_complete(recovered: Recovered, new_note: Note) -> bool:
    """Whether close() wrote the MANIFEST, and a new one would record nothing that it lacks."""
    names_the_log = recovered.log_numbers == [recovered.version.log_number]
    has_same_note = recovered.manifest.note == new_note._replace(closed=True, codec=None)
    has_same_codec = recovered.note.codec == new_note.codec
    has_set_files_aside = bool(recovered.replay.to_keep)
    return names_the_log and has_same_note and has_same_codec and not has_set_files_aside
