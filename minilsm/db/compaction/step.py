"""A Step: one portion of flushing and compacting, and the terms on which its caller does it."""

from __future__ import annotations

from enum import Enum
from typing import Final, final

from mypy_extensions import i64

from minilsm.db.compaction.manual import ManualCompaction
from minilsm.db.compaction.rules import RULES, Rule


class Need(Enum):
    """What the work needs in order to go on."""

    WRITE_LOCK = 0  # to start or commit a job, or to give a job its next table
    BUDGET = 1  # the step is over, and there may be more to do
    DISK = 2  # every job waits for a sync in another thread
    OTHER_PROCESS = 3  # another process is merging, so this one starts no job
    NOTHING = 4  # no work is due


def has_more(need: Need) -> bool:
    """Whether a step that ended with `need` may be followed by another."""
    return need is Need.BUDGET or need is Need.DISK


@final
class Step:
    def __init__(
        self,
        budget: i64,
        *,
        waits_for_disk: bool = False,
        is_stall: bool = False,
        is_idle: bool = False,
        is_resting: bool = False,
        wants_short_job: bool = False,
        must_flush: bool = False,
        manual: ManualCompaction | None = None,
        rules: list[Rule] | None = None,
    ) -> None:
        self.budget = budget  # the bytes of merging that are left
        # If False, syncs and removals are left to other threads, as writes may be waiting.
        self.waits_for_disk: Final = waits_for_disk
        self.is_stall: Final = is_stall  # a write is waiting for this step
        self.is_idle: Final = is_idle  # nothing is being written, so no flush is coming
        self.is_resting: Final = is_resting  # the writers rest, so a grown memtable is full
        self.wants_short_job: Final = wants_short_job  # even if that is more work in the end
        self.must_flush: Final = must_flush  # start a flush even if another process is merging
        # The call of compact() that chooses the compactions, whatever other processes are doing.
        self.manual: Final = manual
        self.rules: Final = RULES if rules is None else rules

    def spend(self, work: i64) -> None:
        self.budget -= work

    def extend(self, work: i64) -> None:
        self.budget += work
