"""The shape that a database should have: how deep it goes, and how large each level may be.

The *bottom* is the deepest level that should have tables. LevelDB compacts a level only once it is
full: at 10 MiB for level 1, and ten times more for each next level. If LevelDB took over a database
whose tables lay too deep for their size, LevelDB's compactions would never reach those tables, and
the space of overwritten entries would stay in use. So the bottom is at most one level below
LevelDB's choice.

The levels above the bottom grow by equal factors from a full level 0 to the whole database.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Final, final

from minilsm.db.compaction.plan import Compaction, used_levels
from minilsm.db.memtable import MemTable
from minilsm.db.options import Options
from minilsm.db.version.edit import NUM_LEVELS
from minilsm.db.version.version import Version
from minilsm.table.sizes import LARGE_VALUE

LEVEL0_TRIGGER: Final = 8  # level 0 is compacted at this many runs, or this many write buffers
LEVEL0_LIMIT: Final = 12  # runs; writers wait rather than exceed this

# Beyond level 2, the bottom moves down once the largest level reaches a quarter of its nominal
# size. The extra level cuts rewriting by a tenth.
_PART_OF_LEVEL: Final = 4
_COSTLY_TO_COMPRESS: Final = 512  # from this size up, the codec takes much of an entry's time
_UNCOMPRESSED_PART: Final = 5  # of the tables


def is_flushed_uncompressed(memtable: MemTable, version: Version, options: Options) -> bool:
    """Whether to skip compression, as the flush overlaps level 0 and will be merged again soon.

    Level 0 stays as it is if the writes end, so compression is not skipped where the database would
    grow too much: if it is small, or if a grown write buffer makes level 0 a large part of it. Nor
    is it skipped if a value is large, since a merge copies the block of such a value unchanged.
    """
    keys, values = memtable.keys, memtable.values
    if not keys or memtable.size < _COSTLY_TO_COMPRESS * len(keys):
        return False
    total, buffer = sum(version.sizes), options.write_buffer_size
    if total < LEVEL0_TRIGGER // 2 * buffer:
        return False
    if version.sizes[0] + memtable.size > max(LEVEL0_LIMIT * buffer, total // _UNCOMPRESSED_PART):
        return False
    largest = max([len(keys[i]) + len(values[i] or b"") for i in range(len(keys))])
    return largest < LARGE_VALUE and bool(version.overlapping(0, keys[0], keys[0]))


def _level_for(size: int, level_size: Callable[[int], int]) -> int:
    """The first level that holds `size` bytes. LevelDB puts even its first table in level 2."""
    level = 2
    while level < NUM_LEVELS - 1 and size > level_size(level):
        level += 1
    return level


@final
class Shape:
    def __init__(self, version: Version, options: Options) -> None:
        self._version: Final = version
        self._total: Final = sum(version.sizes)
        # The levels are laid out for the write buffer that a busy writer would have. The rules may
        # not depend on the actual one, which changes from moment to moment.
        self.buffer: Final[int] = options.buffer_size(self._total, self._total)
        # The size of level 0 when it is due for compaction, if the data compresses to half.
        self._level0_size: Final[int] = LEVEL0_TRIGGER * self.buffer // 2
        self.table_size: Final[int] = options.table_size(self._total)
        self.slice_size: Final[int] = options.slice_size(self.table_size)
        self._used: Final = used_levels(version)
        # The deepest bottom that suits LevelDB, exceeded only while more levels are needed.
        deepest = min(_level_for(self._total, options.leveldb_level_size) + 1, NUM_LEVELS - 1)
        largest, level_size = (
            max(version.sizes),
            partial(options.level_size, database_size=self._total),
        )
        if largest > level_size(2):
            largest *= _PART_OF_LEVEL
        by_size = _level_for(largest, level_size)
        wanted = min(max([by_size, *self._used]), deepest)
        # How many levels to fill. If a smaller buffer has built more, the top ones are emptied.
        has_grown = self.buffer > options.write_buffer_size
        self._depth: Final = min(by_size, deepest) if has_grown else deepest
        needed = len(self._used)
        if needed >= wanted and any(file.fault for file in version.levels[self._used[0]]):
            needed += 1  # an empty level, for level 0 to go into above the table that is set aside
        self.bottom: Final = min(max(wanted, needed), NUM_LEVELS - 1)

    def capacity(self, level: int) -> int:
        """The bytes that a level between level 0 and the bottom may hold.

        If the bottom is too deep by n levels, the top n get no capacity, so that they are emptied.
        """
        spare = max(self.bottom - self._depth, 0)
        if level <= spare:
            return 0
        growth = max(self._total / self._level0_size, 1.0)
        return int(self._level0_size * growth ** ((level - spare) / (self.bottom - spare)))

    def rearrangement(self) -> Compaction | None:
        """Move whole levels, so that they end at the bottom and the empty ones are at the top."""
        used = self._used
        places = list(range(self.bottom - len(used) + 1, self.bottom + 1))
        moving = [(old, new) for old, new in zip(used, places, strict=True) if old != new]
        if not moving:
            return None
        levels = self._version.levels
        plan = Compaction("shape", moving[0][0], levels[moving[0][0]])
        for level, _ in moving[1:]:
            plan.take(level, levels[level])
        plan.move_to([new for _, new in moving])
        return plan
