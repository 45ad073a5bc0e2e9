"""A Version: which tables make up the database at one moment.

A Version's tables and numbers never change. Readers add only *hints* to it and to its runs, such as
`seek_victim`. A hint makes later work cheaper, and nothing is wrong if a race loses one.

Level 0 holds the tables of flushes and bulk loads, which may overlap. In every other level the
files are sorted and disjoint, except that the entries of one key may straddle two neighbours. Of
two entries for one key, the newer is in the lower-numbered level. If both are in level 0, the newer
is in the higher-numbered file.

LevelDB's RepairDB breaks that last rule. So when minilsm opens a database that another program
wrote, it assumes nothing about the ages of the tables that are then in level 0. It sets a
threshold, `unordered_below`, just above all existing table numbers. A lookup asks all the level-0
tables below that threshold, and keeps the entry with the largest tag. Later tables obey the rule.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Callable
from functools import partial
from typing import Any, Final, final

from mypy_extensions import i64

from minilsm.base.key_search import SortedKeys
from minilsm.base.keys import Order
from minilsm.db.version.edit import NUM_LEVELS, FileMeta, VersionEdit
from minilsm.db.version.note import Note
from minilsm.db.version.table_cache import TableCache
from minilsm.errors import Error
from minilsm.table.lookup import Lookup

# Checking a Bloom filter takes a twentieth of the time of a get. Reading the filter from the file
# takes a fifth of the time to open a table. The filter saves nothing while a run has every key that
# is asked for. So once this many keys in a row were found in a run, lookups skip the run's filters
# until a key is missing, which costs one needless block read.
_FOUND_TO_SKIP_FILTER: Final = 64


@final
class SortedRun:
    """Disjoint files in key order: a whole level, or one flush or load within level 0."""

    def __init__(self, level: i64, files: list[FileMeta], order: Order) -> None:
        self.level: Final = level
        self.files: Final = files
        self.order: Final = order
        self.size: Final = total_size(files)
        self.largest: Final = SortedKeys([file.largest for file in files], order)
        self.found_in_a_row: i64 = 0  # consecutive lookups that found their key in its tables
        # compaction/gather.py merges tables that are below a size limit. After finding none to
        # merge in this run, it skips the run until that limit has grown to `gather_again_at` bytes.
        self.gather_again_at: i64 = 0

    def note_lookup(self, is_found: bool) -> None:
        if is_found:
            self.found_in_a_row += 1
        else:
            self.found_in_a_row = 0

    def put_off_gathering(self, until_limit: i64) -> None:
        self.gather_again_at = until_limit

    def covers(self, index: i64, key: bytes) -> bool:
        """Whether `key` lies within files[index]. `index` must come from largest.find(key)."""
        return index < len(self.files) and self.order.compare(self.files[index].smallest, key) <= 0

    def overlapping(self, low: bytes | None, high: bytes | None) -> list[FileMeta]:
        """The files that reach into [low, high]. None is no bound."""
        start, end = self._span(low, high)
        return self.files[start:end]

    def beside(self, low: bytes, high: bytes) -> list[FileMeta]:
        """The last file before [low, high] and the first after it, where there are such."""
        start, end = self._span(low, high)
        return self.files[max(start - 1, 0) : start] + self.files[end : end + 1]

    def _span(self, low: bytes | None, high: bytes | None) -> tuple[i64, i64]:
        start = 0 if low is None else self.largest.find(low)
        if high is None:
            return start, len(self.files)
        end = max(start, self.largest.find(high))
        while self.covers(end, high):
            end += 1
        return start, end


def chains(level: int, files: list[FileMeta], order: Order) -> list[SortedRun]:
    """Group overlapping files into few sorted runs, whatever their age.

    A merge keeps one table of each run open, so fewer runs make the merge cheaper.
    """
    by_key = order.sort_key()
    found: list[list[FileMeta]] = []
    for file in sorted(files, key=lambda file: by_key(file.smallest)):
        for chain in found:
            if order.compare(chain[-1].largest, file.smallest) < 0:
                chain.append(file)
                break
        else:
            found.append([file])
    return [SortedRun(level, chain, order) for chain in found]


def total_size(files: list[FileMeta]) -> i64:
    size: i64 = 0
    for file in files:
        size += file.size
    return size


@final
class ManifestPosition:
    """The offset in the MANIFEST just after a version's edit.

    With shared=True, a process reads on from there to find the edits of other processes.
    """

    def __init__(self, manifest_number: int, manifest_size: int, note: Note, clock: int) -> None:
        self.manifest_number: Final = manifest_number
        self.manifest_size: Final = manifest_size
        self.note: Final = note  # what minilsm adds to LevelDB's fields in that edit
        # Identifies the version to other processes. It is the next unused file number, which in a
        # shared database grows with each edit. So a version cannot contain a table whose file
        # number is `clock` or more. sharing/pins.py uses that to tell which tables it may remove.
        self.clock: Final = clock


_NOT_RECORDED: Final = ManifestPosition(0, 0, Note(), 0)


@final
class Version:
    def __init__(
        self,
        order: Order,
        runs: list[SortedRun],
        log_number: int,
        last_sequence: int,
        unordered_below: i64 = 0,
        recorded: ManifestPosition = _NOT_RECORDED,
    ) -> None:
        self.order: Final = order
        self.runs: Final = runs  # newest first, none of them empty
        self.log_number: Final = log_number  # earlier logs have been flushed to tables
        self.last_sequence: Final[i64] = last_sequence
        self.unordered_below: Final = unordered_below
        self.recorded: Final = recorded
        self._runs_for_scans: list[SortedRun] | None = None
        self.levels: Final[list[list[FileMeta]]] = [[] for _ in range(NUM_LEVELS)]
        self.sizes: Final = [0] * NUM_LEVELS
        self.level0_runs: Final = len([it for it in runs if it.level == 0])  # they come first
        for run in runs:
            self.sizes[run.level] += int(run.size)
            if run.level == 0:
                self.levels[0].extend(reversed(run.files))
            else:
                self.levels[run.level] = run.files
        # The level and file that lookups have read in vain too often.
        self.seek_victim: tuple[int, FileMeta] | None = None

    def get(self, lookup: Lookup, tables: TableCache) -> bool:
        """Ask each run that may have the key, newest first."""
        wasted: SortedRun | None = None  # the first run in which a block was read in vain
        for run in self.runs:
            if self.get_from(run, lookup, tables):
                if wasted is not None:
                    self._charge_seek(wasted, lookup.key)
                return True
            if wasted is None and lookup.blocks_read > 0:
                wasted = run
        if wasted is not None and lookup.blocks_read > 1:
            self._charge_seek(wasted, lookup.key)
        return False

    def get_from(self, run: SortedRun, lookup: Lookup, tables: TableCache) -> bool:
        """Ask one run. The runs before it must have had no entry for the key."""
        index = run.largest.find(lookup.key)
        may_skip = lookup.wants_value and lookup.trace is None
        lookup.skips_filter = may_skip and run.found_in_a_row >= _FOUND_TO_SKIP_FILTER
        while run.covers(index, lookup.key):  # twice only where the key straddles two files
            file = run.files[index]
            if lookup.trace is not None:
                lookup.trace.ask("table", run.level, file.number)
            unordered = run.level == 0 and file.number < self.unordered_below
            lookup.may_use_row_cache = lookup.max_tag >> 8 >= self.last_sequence and not unordered
            try:
                found = tables.get(file, lookup)
            except Error:
                if not lookup.skips_filter:
                    raise
                run.note_lookup(False)  # retry with the filter, which may rule out the bad block
                return self.get_from(run, lookup, tables)
            if found:
                run.note_lookup(True)
                if unordered:
                    self._prefer_newer(file, lookup, tables)
                return True
            run.note_lookup(False)
            index += 1
        return False

    def _prefer_newer(self, answered: FileMeta, lookup: Lookup, tables: TableCache) -> None:
        """Ask the rest of level 0 too, and keep the newest answer."""
        tag, value, key = lookup.tag, lookup.value, lookup.key
        lookup.skips_filter = False
        for run in self.runs:
            file = run.files[0]
            if run.level == 0 and file.number < answered.number:
                if run.covers(run.largest.find(key), key):
                    if lookup.trace is not None:
                        lookup.trace.ask("table", 0, file.number)
                    if tables.get(file, lookup) and lookup.tag > tag:
                        tag, value = lookup.tag, lookup.value
        lookup.tag, lookup.value = tag, value

    def runs_for_scans(self) -> list[SortedRun]:
        """Return the runs, with the tables of level 0 regrouped into fewer runs.

        That is safe because a scan tells the newer entry by its tag, not by the order of the runs.
        """
        runs = self._runs_for_scans
        if runs is None:
            runs = chains(0, self.levels[0], self.order) + [it for it in self.runs if it.level > 0]
            self._runs_for_scans = runs
        return runs

    def note_seek(self, key: bytes) -> None:
        """Count an iterator's seek as a wasted read if more than one file covers `key`.

        A seek reads a block of each such file, because filters cannot help a seek.
        """
        first: SortedRun | None = None
        for run in self.runs:
            if run.covers(run.largest.find(key), key):
                if first is not None:
                    self._charge_seek(first, key)
                    return
                first = run

    def _charge_seek(self, run: SortedRun, key: bytes) -> None:
        """Charge the run's file that covers `key`."""
        file = run.files[run.largest.find(key)]
        if file.charge_seek() and self.seek_victim is None and run.level < NUM_LEVELS - 1:
            self.seek_victim = (run.level, file)

    def forget_seek_victim(self) -> None:
        self.seek_victim = None

    def files(self) -> list[FileMeta]:
        return [file for run in self.runs for file in run.files]

    def table_numbers(self) -> set[int]:
        return {int(file.number) for file in self.files()}

    def overlapping(self, level: int, low: bytes | None, high: bytes | None) -> list[FileMeta]:
        return [f for run in self.runs if run.level == level for f in run.overlapping(low, high)]

    def apply(self, edit: VersionEdit) -> Version:
        """Return the version that results from `edit`. It reuses the runs of unchanged levels."""
        runs: list[SortedRun] = []
        for level in range(NUM_LEVELS):
            deleted = {number for source, number in edit.deleted if source == level}
            added = [file for into, file in edit.added if into == level]
            if deleted or added:
                kept = [it for it in self.levels[level] if int(it.number) not in deleted]
                if level == 0:
                    runs += _level0_runs(kept + added, self.order, self.unordered_below)
                else:
                    runs += _merge_into_level(level, kept, added, self.order)
            else:
                runs += [run for run in self.runs if run.level == level]
        return Version(
            self.order,
            runs,
            self.log_number if edit.log_number is None else edit.log_number,
            max(int(self.last_sequence), edit.last_sequence or 0),
            self.unordered_below,
        )

    def recorded_at(self, position: ManifestPosition) -> Version:
        return Version(
            self.order,
            self.runs,
            self.log_number,
            self.last_sequence,
            self.unordered_below,
            position,
        )

    def as_edit(self) -> VersionEdit:
        """The edit that makes this version from nothing."""
        edit = VersionEdit()
        edit.comparator = self.order.name
        edit.log_number = self.log_number
        edit.last_sequence = self.last_sequence
        for run in self.runs:
            edit.added.extend([(int(run.level), file) for file in run.files])
        return edit

    def misordered(self) -> str | None:
        """Describe the first table that is out of key order in its run; None if there is none."""
        for run in self.runs:
            before: FileMeta | None = None
            for file in run.files:
                if self.order.compare(file.smallest, file.largest) > 0:
                    return f"table {file.number} ends before it starts"
                if before is not None:
                    gap = self.order.compare(before.largest, file.smallest)
                    if gap > 0 or (gap == 0 and before.largest_tag <= file.smallest_tag):
                        return f"tables {before.number} and {file.number} overlap in a level"
                before = file
        return None


def _level0_runs(files: list[FileMeta], order: Order, unordered_below: i64) -> list[SortedRun]:
    """Newest first. Tables with consecutive numbers and ascending keys, as in a load, are a run."""
    groups: list[list[FileMeta]] = []
    before: FileMeta | None = None
    for file in sorted(files, key=_number):
        if (
            before is not None
            and before.number >= unordered_below
            and before.number + 1 == file.number
            and order.compare(before.largest, file.smallest) < 0
        ):
            groups[-1].append(file)
        else:
            groups.append([file])
        before = file
    return [SortedRun(0, group, order) for group in reversed(groups)]


def _merge_into_level(
    level: int, kept: list[FileMeta], added: list[FileMeta], order: Order
) -> list[SortedRun]:
    """Merge `added` into the sorted list `kept`. Return a list of that one run, or [] if empty."""
    rank = partial(_rank, order.sort_key())
    files: list[FileMeta] = []
    done = 0
    for file in sorted(added, key=rank):
        place = bisect(kept, rank(file), done, key=rank) if done < len(kept) else done
        files += kept[done:place]
        files.append(file)
        done = place
    files += kept[done:]
    return [SortedRun(level, files, order)] if files else []


def _number(file: FileMeta) -> int:
    return file.number


def _rank(by_key: Callable[[bytes], Any], file: FileMeta) -> Any:
    return by_key(file.smallest), -file.smallest_tag
