"""How much flushing and compacting each byte that comes in pays for.

Writes go on for free until they have used up a small credit. The next one then does a step of the
work, in proportion to the bytes that were written. A large write owes more than fits one step, and
so do tables that come in past the log. That is a *debt*, which the thread that ran it up pays off
afterwards, in steps with other writes in between.

Only one compaction runs at a time, so a long one has to end before level 0 fills up behind it, or a
write would wait for all the rest. So does the merging of a large load. If the usual rate is too low
for that, the rate goes up and the credit goes down by the same factor. Steps then come more often,
and are no longer than before.
"""

from __future__ import annotations

from threading import get_ident
from typing import Final, final

from mypy_extensions import i64

from minilsm.db.compaction.scheduler import Scheduler
from minilsm.db.compaction.shape import LEVEL0_LIMIT, LEVEL0_TRIGGER
from minilsm.db.read.store import Store

_CREDIT: Final = 1 << 13  # bytes written between steps
_WORK_PER_BYTE: Final = 16  # and as much again for each run of level 0 from its trigger on,
_HIGHEST_USUAL_RATE: Final = 48  # up to this
_LEVEL0_SLOWDOWN: Final = LEVEL0_LIMIT - 2  # runs
_LONGEST_STEP: Final = 1 << 22  # bytes of work


@final
class Debt:
    def __init__(self) -> None:
        self.work: i64 = 0  # in bytes
        self.waits_for_disk = False  # or else it is let off when only a sync is left to do
        # Another process is doing the work, and needs time. Were level 0 to fill up, a write would
        # do a whole compaction while all others wait.
        self.must_slow_down = False


@final
class Pace:
    """The writer's lock guards it."""

    def __init__(self, store: Store, scheduler: Scheduler) -> None:
        write_buffer_size: i64 = store.options.write_buffer_size
        self.credit: i64 = 0  # bytes that may be written before the next step
        self.debts: Final[dict[int, Debt]] = {}  # by thread; each may take its own without the lock
        self._store: Final = store
        self._scheduler: Final = scheduler
        self._buffer_size: Final = write_buffer_size
        self._usual_credit: Final[i64] = min(_CREDIT, write_buffer_size // 8)
        self._granted = self._usual_credit
        self._needed_rate: i64 = 0  # for the backlog to be cleared in time

    def pay(self) -> None:
        """Do the work that the writes since renew() owe.

        In a shared database it becomes a debt, so that it is done without the write lock.
        """
        work = self._work_for(self._granted - self.credit)
        if self._scheduler.coordinator.is_shared:
            self._own_debt().work += work
        else:
            self._scheduler.pay(work)

    def renew(self) -> None:
        rate = self._needed_rate = self._backlog() // self._room_left()
        credit = self._usual_credit * _HIGHEST_USUAL_RATE // max(rate, _HIGHEST_USUAL_RATE)
        self.credit = self._granted = max(credit, 1)

    def note_overdraft(self) -> None:
        """A write has used more than the credit. Spare the next writer a long step for that."""
        work = self._work_for(-self.credit)
        if work > _LONGEST_STEP:
            self._own_debt().work += work
            self.credit = 0

    def charge(self, size: i64) -> None:
        """A run comes into level 0. However small, it takes the place of a full write buffer."""
        self.renew()
        size, debt = max(size, self._buffer_size), self._own_debt()
        debt.work += max(self._work_for(size), size * _HIGHEST_USUAL_RATE)
        debt.waits_for_disk = True
        self.credit = self._granted = 0  # so the next write looks at level 0 first

    def pay_off(self, debt: Debt, budget: i64) -> bool:
        """Take one step. Return whether another is due."""
        if not self._scheduler.pay(min(budget, debt.work)):
            is_nearly_full = self._store.view.version.level0_runs >= _LEVEL0_SLOWDOWN
            debt.must_slow_down = (
                is_nearly_full and self._scheduler.coordinator.is_another_merging()
            )
            return False
        if self._scheduler.awaits_disk:
            return debt.waits_for_disk
        debt.work -= budget
        return debt.work > 0

    def _own_debt(self) -> Debt:
        return self.debts.setdefault(get_ident(), Debt())

    def _work_for(self, written: i64) -> i64:
        behind = max(self._scheduler.versions.current.level0_runs - LEVEL0_TRIGGER + 1, 0)
        usual = written * min(_WORK_PER_BYTE * (1 + behind), _HIGHEST_USUAL_RATE)
        if self._needed_rate <= _WORK_PER_BYTE:
            return usual
        return max(usual, min(int(written) * int(self._needed_rate), int(self._backlog())))

    def _backlog(self) -> i64:
        excess = self._scheduler.versions.current.sizes[0] - 2 * LEVEL0_TRIGGER * self._buffer_size
        compaction = self._scheduler.compaction
        return (compaction.work_left() if compaction else 0) + max(excess, 0) * _WORK_PER_BYTE

    def _room_left(self) -> i64:
        """How many bytes may be written before the backlog should be cleared. It is never 0."""
        view, buffer, compaction = self._store.view, self._buffer_size, self._scheduler.compaction
        runs: i64 = view.version.level0_runs + (view.immutable is not None)
        if compaction is not None and compaction.plan.level > 0:
            runs += 1  # level 0's own compaction comes next, and needs time too
        return max((LEVEL0_LIMIT - runs) * buffer - view.memtable.size, buffer // 8)
