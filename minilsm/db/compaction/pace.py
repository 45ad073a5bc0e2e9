"""How much flushing and compacting each write pays for.

Writes go on for free until they have used up a small credit. The next one then does a step of the
work, in proportion to the bytes that were written.

Only one compaction runs at a time, so a long one has to end before level 0 fills up behind it, or a
write would wait for all the rest. If the usual rate is too low for that, the rate goes up and the
credit goes down by the same factor. Steps then come more often, and are no longer than before.
"""

from __future__ import annotations

from typing import Final, final

from mypy_extensions import i64

from minilsm.db.compaction.picker import LEVEL0_TRIGGER
from minilsm.db.compaction.scheduler import Scheduler

_CREDIT: Final = 1 << 13  # bytes written between steps
_WORK_PER_BYTE: Final = 16  # and as much again for each table that level 0 is past its trigger,
_HIGHEST_USUAL_RATE: Final = 48  # up to this


@final
class Pace:
    """The writer's lock guards it."""

    def __init__(self, scheduler: Scheduler, write_buffer_size: i64) -> None:
        self.credit: i64 = 0  # bytes that may be written before the next step
        self._scheduler: Final = scheduler
        self._usual_credit: Final[i64] = min(_CREDIT, write_buffer_size // 8)
        self._granted = self._usual_credit
        self._needed_rate: i64 = 0  # for the compaction under way to end in time

    def pay(self) -> None:
        """Do the work that the writes since renew() owe."""
        scheduler, written = self._scheduler, self._granted - self.credit
        behind = max(len(scheduler.versions.current.levels[0]) - LEVEL0_TRIGGER + 1, 0)
        usual = written * min(_WORK_PER_BYTE * (1 + behind), _HIGHEST_USUAL_RATE)
        scheduler.pay(max(usual, min(written * self._needed_rate, scheduler.work_left())))

    def renew(self) -> None:
        rate = self._needed_rate = self._scheduler.work_left() // self._scheduler.room_left()
        credit = self._usual_credit * _HIGHEST_USUAL_RATE // max(rate, _HIGHEST_USUAL_RATE)
        self.credit = self._granted = max(credit, 1)

    def end_credit(self) -> None:
        """Make the next write take a step."""
        self.credit = min(self.credit, 0)
