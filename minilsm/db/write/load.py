"""Writing many entries as tables, past the log and the memtable, and committing them in one edit.

Entries are gathered into *chunks*. A chunk that continues a sorted input goes straight into the
final tables. Any other is sorted and set down as a temporary table, and those are merged at the
end, in several passes if they are too many to read at once. Nothing is in the MANIFEST before the
commit, so after a crash all of it is obsolete files.

Other writers go on meanwhile, yet the entries must end up newer than theirs. So they take sequence
numbers well ahead, one for each chunk, and the commit jumps there. If the writers have got that
far by then, the tables are written once more, under the lock.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Final, final

from mypy_extensions import i64

from minilsm.db.arguments import check_memory_for
from minilsm.db.compaction.job import SYNC_ASIDE, SYNC_NEVER, UNLIMITED, MergeJob, Output
from minilsm.db.compaction.plan import Compaction, used_levels
from minilsm.db.log.batch import Batch
from minilsm.db.memtable import MemTable
from minilsm.db.read.merge import RunCursor
from minilsm.db.version.edit import NUM_LEVELS, FileMeta
from minilsm.db.version.version import SortedRun
from minilsm.db.write.turns import is_committing
from minilsm.db.write.writer import Writer, check_sequence
from minilsm.fairness import pause
from minilsm.keys import make_tag
from minilsm.sorting import is_ascending
from minilsm.table.builder import TableLayout
from minilsm.table.compression import NONE
from minilsm.table.cursor import BYPASS_CACHE, Source

_CHUNK_BUFFERS: Final = 16  # a chunk takes so many write buffers of memory,
_LARGEST_CHUNK: Final = 1 << 26  # up to this
_OBJECT_BYTES: Final = 130  # for each entry, with its sorting
_MOST_RUNS: Final = 128  # in one merge; fewer where their entries are large
_HEAD_START: Final = 1 << 24
_TEMPORARY_BLOCK: Final = 1 << 14


@final
class _Renumbered(Source):
    """The entries of another source under one sequence number, for one walk forwards."""

    def __init__(self, source: Source, sequence: i64) -> None:
        super().__init__()
        self._source: Final = source
        self._sequence: Final = sequence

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
        self.tag = make_tag(self._sequence, self._source.tag & 0xFF)
        return True


@final
class Load:
    """add() the entries and commit(), inside `with`."""

    def __init__(self, writer: Writer) -> None:
        self.count: i64 = 0
        self.on_chunk: Callable[[], object] = pause
        self._writer: Final = writer
        self._store: Final = writer.store
        self._order: Final = writer.store.order
        self._chunk = MemTable(self._order, 0, 0)
        self._chunk_size: Final[i64] = min(
            _CHUNK_BUFFERS * writer.store.options.write_buffer_size, _LARGEST_CHUNK
        )
        self._first: i64 = 0  # the first chunk's sequence number, once there is a full one
        self._last: i64 = 0
        self._final: Output | None = None  # of the sorted chunks at the start
        self._end_key = b""  # of those
        self._largest: i64 = 0  # of the entries that are in no run yet
        self._runs: Final[list[tuple[int, list[FileMeta]]]] = []  # each with its largest entry
        self._outputs: Final[list[Output]] = []
        self._numbers: Final[list[int]] = []
        self._is_locked = False

    def __enter__(self) -> Load:
        self._store.current_view()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._store.inherited:  # the tables are the parent's
            return
        while self._outputs:  # they refer to this object, and would keep their tables alive
            self._outputs.pop().close()
        self._runs.clear()
        self._final = None
        if self._numbers:
            self._writer.release_tables(self._numbers)

    def add(self, key: bytes, value: bytes | None) -> None:
        chunk = self._chunk
        if chunk.size + _OBJECT_BYTES * len(chunk.tags) >= self._chunk_size:
            self._set_chunk_down()
            self.on_chunk()
            chunk = self._chunk
        if not self._order.bytewise:
            self._order.compare(key, key)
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
        if self.count == 0:  # even so, the writes before it become durable
            self._writer.write(b"", None, Batch(), True)
            return
        if self._first == 0 and self._chunk.size <= self._store.options.write_buffer_size:
            self._writer.keep_level0_open()
            self._writer.in_turn(lambda: self._writer.locked(self._commit_small))
            return
        final = self._final
        if not self._runs and (final is None or self._continues()):
            self._append_chunk()
            files = self._end_final()
        else:
            last = _Renumbered(self._chunk.history(), self._next_sequence())
            self._end_final()
            while (count := self._runs_that_fit()) < len(self._runs):
                self._merge_first_runs(count)
            sources = [self._read(run) for _, run in self._runs]
            files = self._write([last, *sources], self._new_output(False))
        self._chunk = MemTable(self._order, 0, 0)
        step = partial(self._step_towards_commit, files)
        while self._writer.in_turn(partial(self._writer.one_of_many, step)):
            pass

    def _next_sequence(self) -> i64:
        if self._first == 0:
            self._first = self._last = self._store.current_view().memtable.sequence + _HEAD_START
        self._last += 1
        check_sequence(self._last)
        return self._last

    def _continues(self) -> bool:
        keys = self._chunk.keys
        if self._final is not None and self._order.compare(self._end_key, keys[0]) >= 0:
            return False
        return is_ascending(keys, len(keys), self._order)

    def _set_chunk_down(self) -> None:
        if not self._runs and self._continues():
            self._append_chunk()
        else:
            self._end_final()
            entries = _Renumbered(self._chunk.history(), self._next_sequence())
            self._runs.append((self._largest, self._write([entries], self._new_output(True))))
            self._largest = 0
        self._chunk = MemTable(self._order, 0, 0)

    def _append_chunk(self) -> None:
        entries = _Renumbered(self._chunk.history(), self._next_sequence())
        if self._final is None:
            self._final = self._new_output(False)
        MergeJob([entries], self._final, [], None).merge(UNLIMITED)
        self._end_key = self._chunk.keys[-1]

    def _end_final(self) -> list[FileMeta]:
        final, self._final = self._final, None
        if final is None:
            return []
        final.finish()
        self._runs.append((self._largest, final.files))
        return final.files

    def _runs_that_fit(self) -> int:
        """A merge holds an entry of each run, and may take the memory of two chunks."""
        room = 2 * int(self._chunk_size)
        for count, (largest, _) in enumerate(self._runs[:_MOST_RUNS]):
            room -= largest
            if room < 0:
                return max(count, 2)
        return _MOST_RUNS

    def _merge_first_runs(self, count: int) -> None:
        runs = self._runs[:count]
        merged = self._write([self._read(files) for _, files in runs], self._new_output(True))
        self._runs[:] = [*self._runs[count:], (max([largest for largest, _ in runs]), merged)]
        spent = {int(file.number) for _, files in runs for file in files}
        self._writer.release_tables(list(spent))
        self._numbers[:] = [it for it in self._numbers if it not in spent]

    def _read(self, files: list[FileMeta]) -> Source:
        return RunCursor(SortedRun(1, files, self._order), self._store.tables, BYPASS_CACHE)

    def _write(self, sources: list[Source], output: Output) -> list[FileMeta]:
        return MergeJob(sources, output, [], None).run()

    def _new_output(self, is_temporary: bool) -> Output:
        store, scheduler = self._store, self._writer.scheduler
        if is_temporary:
            layout = TableLayout(self._order, NONE, _TEMPORARY_BLOCK, 16, 0)
            output = Output(store.directory, self._new_number, layout)
            output.syncing = SYNC_NEVER
        else:
            layout = (
                scheduler.layout() if self._is_locked else self._writer.locked(scheduler.layout)
            )
            version, options = store.view.version, store.options
            size = partial(options.table_size, sum(version.sizes))
            largest_level = version.levels[max(range(1, NUM_LEVELS), key=version.sizes.__getitem__)]
            most_overlap = options.most_overlap(size(0))
            output = Output(
                store.directory, self._new_number, layout, size, largest_level, most_overlap
            )
            if scheduler.may_use_threads:
                output.syncing = SYNC_ASIDE
        self._outputs.append(output)
        return output

    def _new_number(self) -> int:
        return self._reserve() if self._is_locked else self._writer.locked(self._reserve)

    # The rest run under the writer's lock.

    def _reserve(self) -> int:
        self._writer.scheduler.catch_up()
        versions = self._writer.scheduler.versions
        self._numbers.append(versions.new_file_number())
        versions.reserved.add(self._numbers[-1])
        return self._numbers[-1]

    def _begin_commit(self, key: bytes) -> i64:
        """Return the next sequence number. Sorting has compared `key` with the load's others."""
        self._is_locked = True
        self._store.view.check_comparable([key])
        self._writer.empty_memtable()
        check_sequence(self._store.view.memtable.sequence + 1)
        return self._store.view.memtable.sequence + 1

    def _commit_small(self) -> None:
        """Like a flush, so that many small loads leave no trail of small tables."""
        sequence = self._begin_commit(self._chunk.keys[0])
        self._add_to_level0(_Renumbered(self._chunk.history(), sequence), sequence)

    def _add_to_level0(self, entries: Source, sequence: i64) -> None:
        scheduler = self._writer.scheduler
        scheduler.drain_level0()
        output = Output(self._store.directory, self._new_number, scheduler.layout())
        self._outputs.append(output)
        scheduler.add_loaded(0, self._write([entries], output), sequence)

    def _step_towards_commit(self, files: list[FileMeta]) -> bool:
        """Return whether another step is needed.

        A compaction that is under way may be long, so it is ended in steps with other writes in
        between. If they are shut out for the whole call, the tables go to level 0 instead.
        """
        writer = self._writer
        if not is_committing(writer.turns) and writer.step_compaction():
            if writer.scheduler.is_compacting():
                return True
        self._commit_tables(files)
        return False

    def _commit_tables(self, files: list[FileMeta]) -> None:
        sequence = self._begin_commit(files[0].smallest)
        level = self._clear_a_level(files[0].smallest, files[-1].largest)
        if level == 0:
            self._add_to_level0(_Renumbered(self._read(files), sequence), sequence)
            return
        if sequence > self._first:
            files = self._write([_Renumbered(self._read(files), sequence)], self._new_output(False))
            self._last = sequence
        self._writer.scheduler.add_loaded(level, files, self._last)

    def _clear_a_level(self, low: bytes, high: bytes) -> int:
        """The deepest level above all tables with keys in the range.

        It is 0 if damage is in the way, or a compaction, whose output might span the range.
        """
        scheduler = self._writer.scheduler
        if scheduler.is_compacting():
            return 0
        scheduler.forgive()
        while True:
            version, picker = scheduler.versions.current, scheduler.picker
            taken = [it for it in range(NUM_LEVELS) if version.overlapping(it, low, high)]
            if not taken or taken[0] > 1:
                return taken[0] - 1 if taken else max([1, *used_levels(version)])
            plan: Compaction | None
            if taken[0] == 0:
                plan = picker.down("load", version, 0, version.overlapping(0, low, high), True)
            else:
                plan = picker.vacate_level1(version)
            if plan is None or plan.faulty():
                return 0
            scheduler.run(plan)
