"""A load: writing many entries straight to tables, not the log, and committing them in one edit.

Entries are collected in memory, in *chunks*. While the input is in key order, each chunk goes
straight into the final tables. After that, each chunk is sorted and written as a temporary table.
Those are merged at the end, in several passes if they are too many to read at once. The MANIFEST
names no table before the commit, so a crash leaves only obsolete files.

The tables enter level 0 as one run, as a flush does. A batch, a range deletion and a small load are
written while other writers wait, so they take the next sequence numbers. During a large load other
writers go on, yet the load's entries must end up newer than theirs. So the load takes sequence
numbers that are a *head start* ahead, one for each chunk, and its commit moves the database's
sequence number past them. If the other writers reach those numbers first, the load rewrites its
tables with twice the head start. Other writers go on during that rewrite too.

Tiny tables would fill level 0 early. So a load that fits a write buffer is written to the log as a
synced batch, unless the memtable is empty and level 0 is nearly empty.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Final, final

from mypy_extensions import i64

from minilsm import fs
from minilsm.base.keys import MAX_SEQUENCE
from minilsm.base.waiting import pause
from minilsm.db.arguments import check_memory_for
from minilsm.db.compaction.merge_job import MergeJob, Output
from minilsm.db.log.batch import Batch, check_sequence
from minilsm.db.memtable import MemTable
from minilsm.db.read.merge import RunCursor
from minilsm.db.sorting import is_ascending
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.version import SortedRun
from minilsm.db.write.turns import may_write_in_own_turn
from minilsm.db.write.writer import Writer
from minilsm.table.builder import TableLayout
from minilsm.table.compression import NONE
from minilsm.table.cursor import BYPASS_CACHE, Source

_CHUNK_BUFFERS: Final = 16  # the memory of a chunk, in write buffers
_LARGEST_CHUNK: Final = 1 << 26  # bytes
_OBJECT_BYTES: Final = 130  # the extra memory that Python needs to hold and sort an entry
_MOST_RUNS: Final = 128  # in one merge; fewer where their entries are large
_HEAD_START: Final = 1 << 24  # sequence numbers
_CROWDED_LEVEL0: Final = 2  # tables
_TEMPORARY_BLOCK: Final = 1 << 14


@final
class _Renumbered(Source):
    """Another source's entries, with `shift` added to their sequence numbers. Forward only."""

    def __init__(self, source: Source, shift: i64) -> None:
        super().__init__()
        self._source: Final = source
        self._shift: Final = shift

    def seek(self, key: bytes | None) -> bool:
        return self._source.seek(key) and self._stand()

    def next(self) -> bool:
        return self._source.next() and self._stand()

    def value(self) -> bytes:
        return self._source.value()

    def close(self) -> None:
        self._source.close()

    def _stand(self) -> bool:
        self.key = self._source.key
        self.tag = self._source.tag + (self._shift << 8)
        return True


@final
class Load:
    """Inside a `with` block, add() the entries and then commit() them."""

    def __init__(self, writer: Writer, on_chunk: Callable[[int], object] | None = None) -> None:
        """on_chunk(count) is called after each chunk has been written."""
        self.count: i64 = 0
        self._on_chunk: Final = on_chunk
        self._tree: Final = writer.tree
        self._writer: Final = writer
        self._store: Final = writer.store
        self._order: Final = writer.store.order
        self._chunk = MemTable(self._order, 0, 0)
        self._chunk_size: Final[i64] = min(
            _CHUNK_BUFFERS * writer.store.options.write_buffer_size, _LARGEST_CHUNK
        )
        self._size: i64 = 0  # of the chunks written so far, before compression
        self._head_start: i64 = 0 if may_write_in_own_turn(writer.turns) else _HEAD_START
        # The sequence numbers of the first and the latest chunk. They are 0 until one is written.
        self._first: i64 = 0
        self._last: i64 = 0
        self._sorted_output: Output | None = None  # takes the chunks while the input is in order
        self._end_key = b""  # the last key in `_sorted_output`
        self._largest: i64 = 0  # the size of the largest entry that is not yet in `_runs`
        # The runs that are still to be merged, each with the size of its largest entry.
        self._runs: Final[list[tuple[int, list[FileMeta]]]] = []
        self._outputs: Final[list[Output]] = []
        self._numbers: Final[list[int]] = []

    def __enter__(self) -> Load:
        self._store.current_view()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._store.is_inherited():  # the tables are the parent's
            return
        # This object lets go of its FileMetas, which would keep committed tables on the disk.
        while self._outputs:
            self._outputs.pop().close()
        self._runs.clear()
        self._sorted_output = None
        if self._numbers:
            self._writer.release_tables(self._numbers)

    def add(self, key: bytes, value: bytes | None) -> None:
        chunk = self._chunk
        if chunk.size + _OBJECT_BYTES * len(chunk.tags) >= self._chunk_size:
            self._write_chunk()
            if self._on_chunk is not None:
                self._on_chunk(self.count)
            chunk = self._chunk
        if not self._order.bytewise:
            self._order.check(key)
        if value is not None:
            check_memory_for(len(value))
        self._largest = max(self._largest, len(key) + (0 if value is None else len(value)))
        chunk.add(key, 0, value)
        self.count += 1
        if self.count & 0x3FFF == 0:
            pause()

    def add_all(self, batch: Batch) -> None:
        for i in range(len(batch.keys)):
            self.add(batch.keys[i], batch.values[i])

    def commit(self) -> None:
        writer = self._writer
        is_small = self._first == 0 and self._chunk.size <= self._store.options.write_buffer_size
        if self.count == 0 or (is_small and self._can_share_a_flush()):
            self._write_to_the_log()
        elif self._head_start == 0:
            self._finish()
        elif is_small:
            self._head_start = 0
            writer.in_turn(self._finish, True)
        else:
            # Large loads finish one at a time. Each commit moves the sequence number far ahead, so
            # other loads could otherwise make this one rewrite its tables for ever.
            writer.as_only_load(self._finish)

    def _can_share_a_flush(self) -> bool:
        """Whether a small load should join the memtable, rather than add a table of its own."""
        view = self._store.current_view()
        return view.memtable.size > 0 or len(view.version.levels[0]) >= _CROWDED_LEVEL0

    def _write_to_the_log(self) -> None:
        """Even an empty load makes the writes before it durable."""
        batch = Batch()
        batch.keys.extend(self._chunk.keys)
        batch.values.extend(self._chunk.values)
        self._writer.write(b"", None, batch, True)

    def _finish(self) -> None:
        writer = self._writer
        self._size += self._chunk.size
        if not self._runs and self._chunk_continues_in_order():
            self._append_chunk()
            files = self._end_sorted_output()
        else:
            files = self._merge_all()
        self._chunk = MemTable(self._order, 0, 0)
        while True:
            if self._store.current_view().memtable.sequence < self._first:
                # Flush most of the memtable now, so that little is left for the commit to flush.
                writer.flush()
                if writer.in_turn(
                    partial(writer.as_only_writer, partial(self._commit_tables, files))
                ):
                    return
            spent, self._head_start = files, 2 * self._head_start
            files = self._write([self._read(spent, self._move_ahead())], self._new_output(False))
            self._release(spent)

    def _merge_all(self) -> list[FileMeta]:
        self._end_sorted_output()
        while (count := self._runs_that_fit()) < len(self._runs):
            self._merge_first_runs(count)
        shift = self._move_ahead() if self._runs else 0
        sources: list[Source] = [_Renumbered(self._chunk.history(), self._next_sequence())]
        sources += [self._read(files, shift) for _, files in self._runs]
        return self._write(sources, self._new_output(False))

    def _next_sequence(self) -> i64:
        if self._first == 0:
            self._move_ahead()
        else:
            self._last += 1
        check_sequence(self._last)
        return self._last

    def _move_ahead(self) -> i64:
        """Renumber the chunks to a full head start beyond the latest write. Return the shift."""
        shift = self._store.current_view().memtable.sequence + 1 + self._head_start - self._first
        self._first += shift
        self._last += shift
        check_sequence(self._last)
        return shift

    def _chunk_continues_in_order(self) -> bool:
        keys = self._chunk.keys
        if self._sorted_output is not None and self._order.compare(self._end_key, keys[0]) >= 0:
            return False
        return is_ascending(keys, len(keys), self._order)

    def _write_chunk(self) -> None:
        self._size += self._chunk.size
        if not self._runs and self._chunk_continues_in_order():
            self._append_chunk()
        else:
            self._end_sorted_output()
            entries = _Renumbered(self._chunk.history(), self._next_sequence())
            self._runs.append((self._largest, self._write([entries], self._new_output(True))))
            self._largest = 0
        self._chunk = MemTable(self._order, 0, 0)

    def _append_chunk(self) -> None:
        entries = _Renumbered(self._chunk.history(), self._next_sequence())
        if self._sorted_output is None:
            self._sorted_output = self._new_output(False)
        MergeJob([entries], self._sorted_output, [], None).merge_all(self._give_table)
        self._end_key = self._chunk.keys[-1]

    def _end_sorted_output(self) -> list[FileMeta]:
        output, self._sorted_output = self._sorted_output, None
        if output is None:
            return []
        output.finish()
        self._runs.append((self._largest, output.files))
        return output.files

    def _runs_that_fit(self) -> int:
        """How many runs one merge can read, holding an entry of each in the memory of 2 chunks."""
        room = 2 * int(self._chunk_size)
        for count, (largest, _) in enumerate(self._runs[:_MOST_RUNS]):
            room -= largest
            if room < 0:
                return max(count, 2)
        return _MOST_RUNS

    def _merge_first_runs(self, count: int) -> None:
        runs = self._runs[:count]
        merged = self._write([self._read(files, 0) for _, files in runs], self._new_output(True))
        self._runs[:] = [*self._runs[count:], (max([largest for largest, _ in runs]), merged)]
        self._release([file for _, files in runs for file in files])

    def _release(self, files: list[FileMeta]) -> None:
        spent = {int(file.number) for file in files}
        self._writer.release_tables(list(spent))
        self._numbers[:] = [it for it in self._numbers if it not in spent]

    def _read(self, files: list[FileMeta], shift: i64) -> Source:
        run = SortedRun(1, files, self._order)
        return _Renumbered(RunCursor(run, self._store.tables, BYPASS_CACHE), shift)

    def _write(self, sources: list[Source], output: Output) -> list[FileMeta]:
        return MergeJob(sources, output, [], None).run(self._give_table)

    def _new_output(self, is_temporary: bool) -> Output:
        store = self._store
        if is_temporary:
            layout = TableLayout(self._order, NONE, _TEMPORARY_BLOCK, 16, 0)
            output = Output(store.directory, layout, is_durable=False)
        else:
            layout = self._writer.as_only_writer(self._tree.table_layout)
            size = partial(store.options.table_size, sum(store.view.version.sizes))
            output = Output(store.directory, layout, size)
        self._outputs.append(output)
        return output

    def _give_table(self, job: MergeJob) -> None:
        self._writer.as_only_writer(partial(self._open_table, job))

    # The rest run under the writer's mutex and the write lock.

    def _open_table(self, job: MergeJob) -> None:
        """Create the file now. After a close(), the next opening might reuse a bare number."""
        job.open_table(self._reserve())

    def _reserve(self) -> int:
        self._tree.catch_up()
        self._numbers.append(self._tree.new_table_number())
        return self._numbers[-1]

    def _commit_tables(self, files: list[FileMeta]) -> bool:
        """Commit `files`, or return False if other writes have reached their sequence numbers."""
        writer, view = self._writer, self._store.view
        # One key is enough to check, since sorting has compared the load's keys with each other.
        view.check_comparable([files[0].smallest])
        self._tree.catch_up()
        if self._store.view.memtable.sequence >= self._first:
            return False
        writer.make_room_for_load()
        newest = self._tree.versions.next_file_number - 1
        if files[0].number + len(files) - 1 != newest:
            files = [self._renamed(file) for file in files]
            fs.sync_dir(self._store.directory.path, "the new names of a load's tables")
        self._tree.versions.new_file_number()  # a gap, so that the next load is another run
        # Each entry uses up a sequence number, as the survey of dead space counts writes by those.
        sequence = min(self._last + self.count - 1, MAX_SEQUENCE)
        writer.commit_load(files, sequence, self._size)
        return True

    def _renamed(self, file: FileMeta) -> FileMeta:
        """Give a table the next file number.

        In level 0 a higher number means a newer table, and a run's numbers must be consecutive.
        """
        number, directory = self._reserve(), self._store.directory
        fs.rename(directory.table(file.number), directory.table(number))
        return FileMeta(
            number, file.size, file.smallest, file.smallest_tag, file.largest, file.largest_tag
        )
