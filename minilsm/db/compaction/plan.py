"""A Compaction: which tables to take from which levels, and where to put the result.

It takes files of one level, and from each level on the way down all that those overlap. Each set
is *closed*: no other file of that level shares a user key with its range. That one rule keeps newer
entries from passing older ones, and a key that straddles two files from being torn apart. Either
would bring deleted keys back.
"""

from __future__ import annotations

from typing import Final, final

from minilsm.db.version.edit import NUM_LEVELS, FileMeta, VersionEdit
from minilsm.db.version.version import Version, total_size
from minilsm.keys import Order

SHIFT: Final = -1  # in place of an output level: each table moves one level down, as it is


def key_range(files: list[FileMeta], order: Order) -> tuple[bytes, bytes]:
    by_key = order.sort_key()
    return (
        min([file.smallest for file in files], key=by_key),
        max([file.largest for file in files], key=by_key),
    )


def used_levels(version: Version) -> list[int]:
    """After 0, from the top down."""
    return [level for level in range(1, NUM_LEVELS) if version.levels[level]]


def overlap_below(version: Version, level: int, low: bytes, high: bytes) -> list[FileMeta]:
    """In the next level that is used."""
    below = [it for it in used_levels(version) if it > level]
    return version.overlapping(below[0], low, high) if below else []


def closure(version: Version, level: int, files: list[FileMeta]) -> list[FileMeta]:
    while files:
        low, high = key_range(files, version.order)
        wider = version.overlapping(level, low, high)
        if len(wider) == len(files):
            return wider
        files = wider
    return files


@final
class Compaction:
    def __init__(self, reason: str, level: int, files: list[FileMeta]) -> None:
        """So far, it rewrites `files` where they are."""
        self.reason: Final = reason
        self.level: Final = level
        self.inputs: Final = [(level, files)]
        self.output_level = level
        self.is_move = False

    def take(self, level: int, files: list[FileMeta]) -> None:
        self.inputs.append((level, files))
        self.output_level = level

    def files(self) -> list[FileMeta]:
        return [file for _, files in self.inputs for file in files]

    def size(self) -> int:
        return total_size(self.files())

    def faulty(self) -> list[FileMeta]:
        """The tables that it would read and that are set aside. It runs only if none is."""
        return [] if self.is_move else [file for file in self.files() if file.fault is not None]

    def edit(self, outputs: list[FileMeta]) -> VersionEdit:
        edit = VersionEdit()
        for level, files in self.inputs:
            edit.deleted.extend([(level, int(file.number)) for file in files])
            if self.output_level == SHIFT:
                edit.added.extend([(level + 1, file) for file in files])
        if self.output_level != SHIFT:
            edit.added.extend([(self.output_level, file) for file in outputs])
        return edit

    def describe(self, outputs: list[FileMeta]) -> str:
        counts = "+".join([str(len(files)) for _, files in self.inputs])
        where = "a level down" if self.output_level == SHIFT else f"at level {self.output_level}"
        return (
            f"{'moved' if self.is_move else 'compacted'} {counts} tables from level {self.level} "
            f"into {len(outputs)} {where}, {total_size(outputs)} bytes ({self.reason})"
        )
