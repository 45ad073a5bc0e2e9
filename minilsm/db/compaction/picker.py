"""Choosing what to compact, so that little is rewritten.

Merging a small level into a large one rewrites the large one for little gain. So a level is merged
only with levels of about its size, and the sizes follow from the last level's:

- Level 0 becomes a level of its own, above the others, unless it overlaps little of the top one.
- Upper levels are merged when about three are of one size, much as a counter carries.
- All are merged into the last once they reach _UPPER_SHARE of it. That bounds the dead space.

A merge of levels goes a slice of the keys at a time, so level 0 never waits long for its turn.
"""

from __future__ import annotations

from typing import Final, final

from minilsm.db.compaction.gather import by_table_count
from minilsm.db.compaction.plan import (
    SHIFT,
    Compaction,
    closure,
    key_range,
    overlap_below,
    used_levels,
)
from minilsm.db.options import Options
from minilsm.db.version.edit import NUM_LEVELS, FileMeta
from minilsm.db.version.version import Version, total_size

LEVEL0_TRIGGER: Final = 8
LEVEL0_LIMIT: Final = 12  # writers wait rather than go beyond it
_LEVEL0_EARLY: Final = 4  # the trigger while level 0 is tiny, or a large part of the whole
_UPPER_SHARE: Final = 0.45
_PEER_RATIO: Final = 1.25  # level 0 joins a top level up to so many times its size
_CARRY_SHARE: Final = 0.9  # a level is merged with those above once it is only this share of them


@final
class Picker:
    def __init__(self, options: Options) -> None:
        self.is_closing = False  # long merges are then left to the next opening
        self._options: Final = options
        self._small: Final[int] = options.max_file_size // 4
        # The first and last level of a merge under way.
        self._merging: tuple[int, int] | None = None

    def by_size(self, version: Version) -> Compaction | None:
        if self._merging is not None:  # what comes into the levels it has emptied is not its work
            first, last = self._merging
            left = [it for it in used_levels(version) if first <= it < last]
            self._merging = (left[0], last) if left else None
        if self._level0_is_due(version):
            files = version.levels[0]
            for chosen in [files, *([file] for file in files)]:  # to get round one set aside
                plan = self.down("size", version, 0, chosen, True)
                if not plan.faulty():
                    return plan
        for first, last in [*([self._merging] if self._merging else []), *_due_merges(version)]:
            is_short = sum(version.sizes[first : last + 1]) <= self.slice_size(version)
            if is_short or not self.is_closing:
                if piece := self._next_slice(version, first, last):
                    self._merging = first, last
                    return piece
        self._merging = None
        for level in used_levels(version):  # LevelDB would want it further down too
            if version.sizes[level] > self._options.level_size(level):
                if level + 1 < NUM_LEVELS and not version.levels[level + 1]:
                    return self._shift(version, level)
        return None if self.is_closing else by_table_count(version, self._options)

    def by_seeks(self, version: Version) -> Compaction | None:
        victim = version.seek_victim
        if victim is None:
            return None
        plan = self.down("seeks", version, victim[0], [victim[1]], True)
        return None if plan.faulty() else plan

    def down(
        self, reason: str, version: Version, level: int, files: list[FileMeta], may_move: bool
    ) -> Compaction:
        """Plan to take `files` down, or else to make room for that, after which ask again."""
        plan = Compaction(reason, level, closure(version, level, files))
        below = [it for it in used_levels(version) if it > level]
        target = below[0] if below else level + 1
        if level == 0 and below and not self._joins_top(version, plan, below):
            if target > 1:
                target -= 1
            elif len(below) < NUM_LEVELS - 1:
                return self._shift(version, 1)
        return self._extend(version, plan, target, may_move)

    def vacate_level1(self, version: Version) -> Compaction | None:
        """A step towards an empty level 1; None if tables that are set aside prevent it."""
        if len(used_levels(version)) < NUM_LEVELS - 1:
            return self._shift(version, 1)
        return self._next_slice(version, 1, 2)

    def table_size(self, version: Version) -> int:
        return self._options.table_size(sum(version.sizes))

    def slice_size(self, version: Version) -> int:
        return self._options.slice_size(self.table_size(version))

    def _level0_is_due(self, version: Version) -> bool:
        count, size = len(version.levels[0]), version.sizes[0]
        is_early = size < count * self._small or size >= _UPPER_SHARE * sum(version.sizes[1:])
        return count >= (_LEVEL0_EARLY if is_early else LEVEL0_TRIGGER)

    def _joins_top(self, version: Version, plan: Compaction, levels: list[int]) -> bool:
        low, high = key_range(plan.files(), version.order)
        overlap = version.overlapping(levels[0], low, high)
        if any(file.fault is not None for file in overlap):
            return False
        if overlap and self._merging is not None and levels[0] >= self._merging[0]:
            return False  # or that merge would have to start again
        ratio = _PEER_RATIO if len(levels) > 1 else 1 / _UPPER_SHARE
        return int(total_size(overlap)) <= max(ratio * plan.size(), self._options.level_size(1))

    def _next_slice(self, version: Version, first: int, last: int) -> Compaction | None:
        levels = [it for it in used_levels(version) if first <= it < last]
        for level in levels:  # beyond the first only if tables are set aside
            files = version.levels[level]
            for index in range(-1, len(files)):
                chosen = self._first_slice(version, level, last) if index < 0 else [files[index]]
                plan = Compaction("size", level, closure(version, level, chosen))
                plan = self._extend(version, plan, last, True)
                if not plan.faulty():
                    return plan
        return None

    def _first_slice(self, version: Version, level: int, last: int) -> list[FileMeta]:
        files, most = version.levels[level], self.slice_size(version)
        for count in range(1, len(files)):
            low, high = files[0].smallest, files[count].largest
            taken = [version.overlapping(it, low, high) for it in range(level, last + 1)]
            if sum([int(total_size(it)) for it in taken]) > most:
                return files[:count]
        return files

    def _extend(self, version: Version, plan: Compaction, last: int, may_move: bool) -> Compaction:
        """Take in what it overlaps on the way to `last`; less far if that is too much at once."""
        for level in range(plan.level + 1, last + 1):
            low, high = key_range(plan.files(), version.order)
            files = closure(version, level, version.overlapping(level, low, high))
            has_merged = len(plan.files()) > len(plan.inputs[0][1])
            if has_merged and plan.size() + int(total_size(files)) > 2 * self.slice_size(version):
                return plan
            plan.take(level, files)
        plan.is_move = may_move and self._can_move(version, plan)
        if not plan.is_move:
            low, high = key_range(plan.files(), version.order)
            _, files = plan.inputs.pop()
            files = files + self._small_neighbours(version, last, low, high)
            plan.take(last, closure(version, last, files))
        return plan

    def _shift(self, version: Version, first: int) -> Compaction:
        """Move the levels from `first` down by one, as far as the next that is empty."""
        plan, level = Compaction("room", first, version.levels[first]), first + 1
        while version.levels[level]:
            plan.take(level, version.levels[level])
            level += 1
        plan.output_level, plan.is_move = SHIFT, True
        if self._merging is not None:
            top, last = [it + 1 if first <= it < level else it for it in self._merging]
            self._merging = top, last
        return plan

    def _can_move(self, version: Version, plan: Compaction) -> bool:
        files = plan.inputs[0][1]
        if len(plan.files()) > len(files):
            return False
        most_overlap = self._options.most_overlap(self.table_size(version))
        for file in files:
            if file.size < self._small:  # moved as they are, small files would pile up
                return False
            below = overlap_below(version, plan.output_level, file.smallest, file.largest)
            if total_size(below) > most_overlap:
                return False
            if plan.level == 0 and len(version.overlapping(0, file.smallest, file.largest)) > 1:
                return False
        return True

    def _small_neighbours(
        self, version: Version, level: int, low: bytes, high: bytes
    ) -> list[FileMeta]:
        beside = [it for run in version.runs if run.level == level for it in run.beside(low, high)]
        return [file for file in beside if file.size < self._small and file.fault is None]


def _due_merges(version: Version) -> list[tuple[int, int]]:
    """The first and last level of each, best first."""
    levels, sizes = used_levels(version), version.sizes
    if len(levels) < 2:
        return []
    due = []
    if sum(sizes[1 : levels[-1]]) >= _UPPER_SHARE * sizes[levels[-1]]:
        due.append((levels[0], levels[-1]))
    for level in reversed(levels[1:-1]):
        if sizes[level] <= _CARRY_SHARE * sum(sizes[1:level]):
            due.append((levels[0], level))
            break
    if len(levels) == NUM_LEVELS - 1:  # none is left for level 0
        due.append(_cheapest_pair(version))
    return due


def _cheapest_pair(version: Version) -> tuple[int, int]:
    """Where all levels are used: the two that rewrite the least for what they move down."""
    ratios = [version.sizes[it + 1] / (version.sizes[it] + 1) for it in range(1, NUM_LEVELS - 1)]
    first = ratios.index(min(ratios)) + 1
    return first, first + 1
