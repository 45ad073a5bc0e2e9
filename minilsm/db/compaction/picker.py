"""Choosing what to compact.

A compaction takes files of one level, and all that they overlap in the next. Both sets are
*closed*: no other file of that level shares a user key with their range. That one rule keeps
level-0 files from passing older ones, and a key that straddles two files from being torn apart.
Either would bring deleted keys back.
"""

from __future__ import annotations

from typing import Final, final

from minilsm.db.compaction.job import MAX_OVERLAP_FACTOR
from minilsm.db.options import Options
from minilsm.db.version.edit import NUM_LEVELS, FileMeta, VersionEdit
from minilsm.db.version.version import Version, total_size
from minilsm.keys import Order

LEVEL0_TRIGGER: Final = 4
LEVEL0_LIMIT: Final = 12  # writers wait rather than go beyond it
_MANUAL_CHUNK: Final = 16  # files at a time, to bound the extra disk space


@final
class Compaction:
    def __init__(self, reason: str, level: int, inputs: list[FileMeta], output_level: int) -> None:
        self.reason: Final = reason
        self.level: Final = level
        self.inputs: Final = inputs
        self.output_level: Final = output_level  # the next, or for a rewrite in place the same
        self.overlaps: list[FileMeta] = []
        self.is_move = False

    def faulty(self) -> list[FileMeta]:
        """The tables that are set aside. The plan can be carried out only if there are none."""
        return [file for file in self.inputs + self.overlaps if file.fault is not None]

    def edit(self, outputs: list[FileMeta]) -> VersionEdit:
        edit = VersionEdit()
        edit.deleted.extend([(self.level, int(file.number)) for file in self.inputs])
        edit.deleted.extend([(self.output_level, int(file.number)) for file in self.overlaps])
        edit.added.extend([(self.output_level, file) for file in outputs])
        return edit


def key_range(files: list[FileMeta], order: Order) -> tuple[bytes, bytes]:
    by_key = order.sort_key()
    return (
        min([file.smallest for file in files], key=by_key),
        max([file.largest for file in files], key=by_key),
    )


def _closure(version: Version, level: int, files: list[FileMeta]) -> list[FileMeta]:
    while files:
        low, high = key_range(files, version.order)
        wider = version.overlapping(level, low, high)
        if len(wider) == len(files):
            return wider
        files = wider
    return files


@final
class Picker:
    def __init__(self, options: Options) -> None:
        self._limits: Final = [options.level_size(level) for level in range(1, NUM_LEVELS - 1)]
        self._max_file_size: Final[int] = options.max_file_size
        self._small: Final = self._max_file_size // 4

    def pressures(self, version: Version) -> list[float]:
        """How far each level is past its size. From 1 on it is due."""
        fill = [version.sizes[level] / limit for level, limit in enumerate(self._limits, 1)]
        return [len(version.levels[0]) / LEVEL0_TRIGGER, *fill]

    def by_size(self, version: Version) -> Compaction | None:
        pressures = self.pressures(version)
        while (most := max(pressures)) >= 1:
            level = pressures.index(most)
            for files in _candidates(version, level):
                plan = self.down("size", version, level, files, True)
                if not plan.faulty():
                    return plan
            pressures[level] = 0.0
        return None

    def by_seeks(self, version: Version) -> Compaction | None:
        victim = version.seek_victim
        if victim is None:
            return None
        plan = self.down("seeks", version, victim[0], [victim[1]], True)
        return None if plan.faulty() else plan

    def down(
        self, reason: str, version: Version, level: int, files: list[FileMeta], may_move: bool
    ) -> Compaction:
        """Plan to take `files` to the next level."""
        plan = Compaction(reason, level, _closure(version, level, files), level + 1)
        low, high = key_range(plan.inputs, version.order)
        overlaps = version.overlapping(level + 1, low, high)
        plan.is_move = may_move and not overlaps and self._can_move(version, plan)
        if not plan.is_move:
            overlaps = overlaps + self._small_neighbours(version, level + 1, low, high)
            plan.overlaps = _closure(version, level + 1, overlaps)
        return plan

    def in_place(
        self, reason: str, version: Version, level: int, files: list[FileMeta]
    ) -> Compaction:
        """Plan to rewrite adjacent `files` of a level after 0, to drop what is dead in them."""
        return Compaction(reason, level, _closure(version, level, files), level)

    def _can_move(self, version: Version, plan: Compaction) -> bool:
        for file in plan.inputs:
            if file.size < self._small:  # moved as they are, small files would pile up
                return False
            if _overlap(version, plan.level + 2, file) > MAX_OVERLAP_FACTOR * self._max_file_size:
                return False
            if plan.level == 0 and len(version.overlapping(0, file.smallest, file.largest)) > 1:
                return False
        return True

    def _small_neighbours(
        self, version: Version, level: int, low: bytes, high: bytes
    ) -> list[FileMeta]:
        files = version.levels[level]
        before = len(files) - len(version.overlapping(level, low, None)) - 1
        after = len(version.overlapping(level, None, high))
        beside = [files[i] for i in (before, after) if 0 <= i < len(files)]
        return [file for file in beside if file.size < self._small and file.fault is None]


def _candidates(version: Version, level: int) -> list[list[FileMeta]]:
    """What to take from a level, best first. Only a table that is set aside makes it matter."""
    files = version.levels[level]
    if level == 0:
        return [files, *([file] for file in files)]
    # The best file moves the most bytes down for the bytes rewritten.
    ranked = sorted(files, key=lambda it: _overlap(version, level + 1, it) / (int(it.size) + 1))
    return [[file] for file in ranked]


def _overlap(version: Version, level: int, file: FileMeta) -> int:
    return total_size(version.overlapping(level, file.smallest, file.largest))


@final
class ManualCompaction:
    """Takes a key range down level by level, then rewrites what was already at the bottom."""

    def __init__(self, low: bytes | None, high: bytes | None, first_new_number: int) -> None:
        self._low: Final = low
        self._high: Final = high
        self._first_new_number: Final = first_new_number
        self._level = 0
        # The pass over a level has done the files that end by `_done`, and goes as far as `_end`.
        self._done: bytes | None = None
        self._end: bytes | None = None

    def estimate(self, version: Version) -> int:
        """About how many bytes it will write."""
        total = carried = 0
        for level in range(self._bottom(version) + 1):
            carried += total_size(version.overlapping(level, self._low, self._high))
            total += carried if level > 0 else 0
        return total

    def next(self, version: Version, picker: Picker) -> Compaction | None:
        """The next compaction to run. It is offered again until finished() is told of it."""
        while self._level <= self._bottom(version):
            files = self._remaining(version)
            if self._level == 0:
                if files and self._done is None:
                    return picker.down("manual", version, 0, files, False)
            elif self._level < self._bottom(version):
                if files:
                    return picker.down("manual", version, self._level, files[:_MANUAL_CHUNK], False)
            elif old := self._first_old_files(files):
                return picker.in_place("manual", version, self._level, old)
            self._level += 1
            self._done = self._end = None
        return None

    def finished(self, compaction: Compaction, order: Order) -> None:
        if compaction.level == self._level:
            self._done = key_range(compaction.inputs, order)[1]

    def _bottom(self, version: Version) -> int:
        reached = [int(run.level) for run in version.runs if run.overlapping(self._low, self._high)]
        return max([1, *reached])

    def _remaining(self, version: Version) -> list[FileMeta]:
        high = self._high if self._end is None else self._end
        files = version.overlapping(self._level, self._low, high)
        if files and self._end is None:  # fixed now, so that writers cannot keep the pass going
            self._end = key_range(files, version.order)[1]
        done = self._done
        return [it for it in files if done is None or version.order.compare(it.largest, done) > 0]

    def _first_old_files(self, files: list[FileMeta]) -> list[FileMeta]:
        old: list[FileMeta] = []
        for file in files:
            if file.number < self._first_new_number and len(old) < _MANUAL_CHUNK:
                old.append(file)
            elif old:
                break
        return old
