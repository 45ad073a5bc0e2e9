"""A Compaction: which tables to take from which levels, and where to put the result.

A compaction takes some files of one level and, from each level on the way down, the files that they
overlap. The set from each level is *closed*: no other file of that level shares a user key with the
set's range, except newer files in level 0. This keeps newer entries from sinking below older ones,
and keeps together two files that a key straddles. Either mistake could bring deleted keys back.
"""

from __future__ import annotations

from typing import Final, final

from minilsm.base.keys import Order
from minilsm.db.version.edit import NUM_LEVELS, FileMeta, VersionEdit
from minilsm.db.version.version import Version, total_size

GATHER: Final = "small tables"  # a Compaction with this `reason` writes a single table


def key_range(files: list[FileMeta], order: Order) -> tuple[bytes, bytes]:
    by_key = order.sort_key()
    return (
        min([file.smallest for file in files], key=by_key),
        max([file.largest for file in files], key=by_key),
    )


def used_levels(version: Version) -> list[int]:
    """The levels other than 0 that have tables, from the top down."""
    return [level for level in range(1, NUM_LEVELS) if version.levels[level]]


def overlap_below(version: Version, level: int, low: bytes, high: bytes) -> list[FileMeta]:
    """The files that overlap [low, high] in the first level below `level` that has tables."""
    below = [it for it in used_levels(version) if it > level]
    return version.overlapping(below[0], low, high) if below else []


def closure(version: Version, level: int, files: list[FileMeta]) -> list[FileMeta]:
    """Add other files of `level` to `files` until the set is closed."""
    # The numbers below `unordered_below` do not tell age, so no such file counts as newer.
    newest = max([int(version.unordered_below) - 1, *[int(file.number) for file in files]])
    while files:
        low, high = key_range(files, version.order)
        wider = version.overlapping(level, low, high)
        if level == 0:
            wider = [file for file in wider if file.number <= newest]
        if len(wider) == len(files):
            return wider
        files = wider
    return files


@final
class Compaction:
    def __init__(self, reason: str, level: int, files: list[FileMeta]) -> None:
        """Until take() adds a lower level, the plan rewrites `files` within `level`."""
        self.reason: Final = reason
        self.level: Final = level
        self.inputs: Final = [(level, files)]
        self.output_level = level
        # For a plan that moves tables without rewriting them: the new level of each of `inputs`.
        self.moves_to: list[int] = []

    def take(self, level: int, files: list[FileMeta]) -> None:
        self.inputs.append((level, files))
        self.output_level = level

    def move_to(self, levels: list[int]) -> None:
        self.moves_to = levels

    def files(self) -> list[FileMeta]:
        return [file for _, files in self.inputs for file in files]

    def size(self) -> int:
        return total_size(self.files())

    def is_long(self, slice_size: int) -> bool:
        """Only a compaction of level 0 can be long, as the others are cut to a slice."""
        return self.level == 0 and not self.moves_to and self.size() > slice_size

    def inputs_set_aside(self) -> list[FileMeta]:
        """The plan can run only if it reads no table that is set aside (see faults.py)."""
        return [] if self.moves_to else [file for file in self.files() if file.fault is not None]

    def edit(self, outputs: list[FileMeta]) -> VersionEdit:
        edit = VersionEdit()
        for level, files in self.inputs:
            edit.deleted.extend([(level, int(file.number)) for file in files])
        for level, (_, files) in zip(self.moves_to, self.inputs, strict=False):
            edit.added.extend([(level, file) for file in files])
        edit.added.extend([(self.output_level, file) for file in outputs])
        return edit

    def describe(self, outputs: list[FileMeta]) -> str:
        counts = "+".join([str(len(files)) for _, files in self.inputs])
        taken = f"{counts} tables from level {self.level}"
        if self.moves_to:
            return f"moved {taken} to level {self.moves_to[0]}, {self.size()} bytes ({self.reason})"
        return (
            f"compacted {taken} into {len(outputs)} at level {self.output_level}, "
            f"{total_size(outputs)} bytes ({self.reason})"
        )
