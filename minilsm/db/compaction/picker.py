"""Building the plans that the rules (rules.py) ask for.

New tables enter level 0, and go down from there. Of the levels that are over their capacity, the
fullest is compacted. A compaction takes only a *slice* of that level: neighbouring tables that,
with what they overlap below, have about `Shape.slice_size` bytes. The slice that overlaps the least
for its size is chosen. So merging a whole level simply takes many compactions.

The tables of level 0 cannot be sliced by key, since each may span all keys. With a grown write
buffer, their compaction can therefore be many slices long. See Picker.shortened().
"""

from __future__ import annotations

from typing import Final, final

from minilsm.db.compaction.plan import GATHER, Compaction, closure, key_range, overlap_below
from minilsm.db.compaction.shape import LEVEL0_LIMIT, LEVEL0_TRIGGER, Shape
from minilsm.db.options import Options
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.version import Version, chains, total_size

MOST_CANDIDATES: Final = 16  # slices that are compared, so that a choice takes bounded time
_FEWEST_TO_MERGE: Final = 4


@final
class Picker:
    def __init__(self, version: Version, options: Options) -> None:
        self.version: Final = version
        self.shape: Final = Shape(version, options)
        self.options: Final = options
        self._small: Final[int] = options.max_file_size // 4

    def down(
        self, reason: str, level: int, files: list[FileMeta], goal: int, may_move: bool
    ) -> Compaction:
        """Plan a compaction that takes `files` from `level` down towards level `goal`.

        The plan always goes down one level, and passes any level in which it overlaps nothing.
        Otherwise it stops before a level that would make the plan larger than two slices, or in
        which the plan would need a table that is set aside. Beyond `goal` it also stops unless the
        level is cheap:

            bytes overlapped in the level / bytes of the plan <= bytes of the plan / bytes of files
        """
        version = self.version
        plan = Compaction(reason, level, closure(version, level, files))
        own = size = plan.size()
        for below in range(level + 1, max(self.shape.bottom, goal) + 1):
            low, high = key_range(plan.files(), version.order)
            more = closure(version, below, version.overlapping(below, low, high))
            more_size = int(total_size(more))
            if more and below > level + 1:
                is_cheap = size * size >= own * more_size
                if not (below <= goal or is_cheap) or size + more_size > 2 * self.shape.slice_size:
                    break
                if any(file.fault is not None for file in more):
                    break
            plan.take(below, more)
            size += more_size
        if may_move and self._can_move(plan):
            plan.move_to([plan.output_level])
        else:
            self._add_small_neighbours(plan)
        return plan

    def slice_of(self, level: int, files: list[FileMeta], goal: int) -> list[FileMeta]:
        """Return the longest prefix of `files` that fits a slice, and at least one file.

        What the prefix overlaps in the levels down to `goal` counts towards the prefix's size.
        """
        low, high = 1, len(files)
        while low < high:
            count = (low + high + 1) // 2
            start, end = files[0].smallest, files[count - 1].largest
            size = int(total_size(files[:count]))
            for below in range(level + 1, goal + 1):
                size += total_size(self.version.overlapping(below, start, end))
            low, high = (count, high) if size <= self.shape.slice_size else (low, count - 1)
        return files[:low]

    def oldest_of_level0(self, limit: int = 0) -> list[FileMeta]:
        """Return the oldest runs that fit `limit`, or a slice of the oldest if it is too large.

        By default a full level 0 fits, because each compaction of it rewrites all of level 1.
        """
        limit = limit or max(self.shape.slice_size, LEVEL0_LIMIT * self.shape.buffer)
        runs = self.version.runs[: self.version.level0_runs]
        oldest = runs.pop()
        files, size = oldest.files, oldest.size
        if size > limit:
            return self.slice_of(0, files, self.shape.bottom)
        while runs and (size := size + runs[-1].size) <= limit:
            files = files + runs.pop().files
        return files

    def shortened(self, plan: Compaction) -> Compaction:
        """Replace a long compaction of level 0 by a first part of its work, at some extra cost.

        If level 1 is what makes it long, that part moves a slice of level 1 out of the way.
        """
        limit = self.shape.slice_size
        if not plan.is_long(limit) or self.shape.buffer == self.options.write_buffer_size:
            return plan
        part = self.down(plan.reason, 0, self.oldest_of_level0(limit // 2), 1, True)
        if part.size() > limit and self.version.levels[1] and self.shape.bottom > 1:
            return self.best_slice(1) or plan
        return plan if part.inputs_set_aside() else part

    def fullness(self, level: int) -> float:
        """A level is due for compaction at 1."""
        version = self.version
        if level > 0:
            return version.sizes[level] / (self.shape.capacity(level) + 1)
        buffers: float = version.sizes[0] / self.shape.buffer
        is_tiny = sum(version.sizes) < self.options.write_buffer_size
        return max(version.level0_runs, buffers) / (_FEWEST_TO_MERGE if is_tiny else LEVEL0_TRIGGER)

    def _from_level0(self) -> Compaction | None:
        # If the oldest runs need a table that is set aside, a single file may do without that
        # table.
        for files in [self.oldest_of_level0(), *[[file] for file in self.version.levels[0]]]:
            plan = self.down("size", 0, files, 1, True)
            if not plan.inputs_set_aside():
                is_costly = plan.size() > _FEWEST_TO_MERGE * self.version.sizes[0]
                return (self._small_runs() if is_costly else None) or plan
        return None

    def _small_runs(self) -> Compaction | None:
        """Merge the newest runs into one table of level 0, if they are far smaller than a flush."""
        version = self.version
        files: list[FileMeta] = []
        count = size = 0
        for run in version.runs[: version.level0_runs]:
            outweighs_newer_runs = count >= _FEWEST_TO_MERGE and run.size > size
            size += run.size
            if outweighs_newer_runs or size > 2 * self.shape.buffer:
                break
            files += run.files
            count += 1
        plan = Compaction(GATHER, 0, files)
        if count < _FEWEST_TO_MERGE or plan.inputs_set_aside():
            return None
        return None if any(file.number < version.unordered_below for file in files) else plan

    def best_slice(self, level: int) -> Compaction | None:
        """Plan a compaction that makes room in `level`. None if no slice can be read."""
        if level == 0:
            return self._from_level0()
        files = self.version.levels[level]
        best: Compaction | None = None
        best_cost = 0.0
        for start in range(0, len(files), len(files) // MOST_CANDIDATES + 1):
            chosen = self.slice_of(level, files[start:], level + 1)
            below = self.version.overlapping(level + 1, chosen[0].smallest, chosen[-1].largest)
            cost = int(total_size(below)) / (int(total_size(chosen)) + 1)
            if best is None or cost < best_cost:
                plan = self.down("size", level, chosen, level + 1, True)
                if not plan.inputs_set_aside():
                    best, best_cost = plan, cost
        return best

    def _can_move(self, plan: Compaction) -> bool:
        version, files = self.version, plan.inputs[0][1]
        if len(plan.files()) > len(files) or plan.output_level == plan.level:
            return False
        if plan.size() < len(files) * self._small:  # moved as they are, small tables would pile up
            return False
        max_overlap = self.options.max_overlap(self.shape.table_size)
        for file in files:
            below = overlap_below(version, plan.output_level, file.smallest, file.largest)
            if total_size(below) > max_overlap:
                return False
        return plan.level > 0 or len(chains(0, files, version.order)) == 1

    def _add_small_neighbours(self, plan: Compaction) -> None:
        low, high = key_range(plan.files(), self.version.order)
        level, files = plan.inputs[-1]
        beside = [
            it for run in self.version.runs if run.level == level for it in run.beside(low, high)
        ]
        small = [file for file in beside if file.size < self._small and file.fault is None]
        plan.inputs[-1] = level, closure(self.version, level, files + small)
