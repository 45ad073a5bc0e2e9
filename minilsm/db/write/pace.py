"""How much flushing and compacting a writer must do for the bytes that it writes.

Writes do no such work until they have used up a small *credit* of bytes. The next write then does
one step of the work, in proportion to the bytes written. The *rate* is the bytes of work for each
byte written. A large write or a load owes more work than fits one step. That work is a *debt*,
which the same thread pays off after its write, in steps between which other writes get in.

Only one compaction runs at a time, so a long one must end before level 0 fills up. Otherwise a
write would have to wait for the rest of that compaction. A large load must also be merged by then.
If the usual rate is too low to clear this *backlog* in time, the rate goes up and the credit goes
down by the same factor. Steps then come more often, but do not get longer.
"""

from __future__ import annotations

from threading import get_ident
from typing import Final, final

from mypy_extensions import i64

from minilsm.db.compaction.scheduler import Scheduler
from minilsm.db.compaction.shape import LEVEL0_LIMIT, LEVEL0_TRIGGER
from minilsm.db.read.store import Store

_CREDIT: Final = 1 << 13  # bytes written between steps
# The usual rate is 16. It is 32 once level 0 has LEVEL0_TRIGGER runs, and 48 beyond that.
_WORK_PER_BYTE: Final = 16
_HIGHEST_USUAL_RATE: Final = 48
_LEVEL0_SLOWDOWN: Final = LEVEL0_LIMIT - 2  # runs
_LONGEST_STEP: Final = 1 << 22  # bytes of work


@final
class Debt:
    def __init__(self) -> None:
        self.work: i64 = 0  # in bytes
        self.waits_for_disk = False  # if False, the debt is cancelled when only a sync is left
        # Level 0 is nearly full and another process is compacting, so this writer should sleep.
        # If level 0 filled up, one write would do a whole compaction while all others waited.
        self.must_slow_down = False


@final
class Pace:
    """Keeps the credit and the debts. The writer's mutex guards this object."""

    def __init__(self, store: Store, scheduler: Scheduler) -> None:
        write_buffer_size: i64 = store.options.write_buffer_size
        self.credit: i64 = 0  # bytes that may be written before the next step
        # By thread id. A thread may remove its own debt without holding the writer's mutex.
        self.debts: Final[dict[int, Debt]] = {}
        self._store: Final = store
        self._scheduler: Final = scheduler
        self._buffer_size: Final = write_buffer_size
        self._usual_credit: Final[i64] = min(_CREDIT, write_buffer_size // 8)
        self._granted = self._usual_credit  # what `credit` was after the last renew()
        self._needed_rate: i64 = 0  # the rate that clears the backlog in time

    def pay(self) -> None:
        """Do the work that the writes since renew() owe.

        In a shared database the work becomes a debt, which is paid off without the write lock.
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
        """If a write beyond the credit owes too much for one step, make that work a debt."""
        work = self._work_for(-self.credit)
        if work > _LONGEST_STEP:
            self._own_debt().work += work
            self.credit = 0

    def charge(self, size: i64) -> None:
        """Put this thread in debt for adding `size` bytes to level 0 by a load or an early flush.

        The new run counts as at least a write buffer, as it brings level 0 as near to its limit.
        """
        self.renew()
        size, debt = max(size, self._buffer_size), self._own_debt()
        debt.work += max(self._work_for(size), size * _HIGHEST_USUAL_RATE)
        debt.waits_for_disk = True
        self.credit = self._granted = 0  # so that the next write checks whether level 0 is full

    def pay_off(self, debt: Debt, budget: i64) -> bool:
        """Do one step of the work that `debt` owes. Return whether another step is due."""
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
        """The work left in the running compaction, plus that of merging an oversized level 0."""
        excess = self._scheduler.versions.current.sizes[0] - 2 * LEVEL0_TRIGGER * self._buffer_size
        compaction = self._scheduler.compaction
        return (compaction.work_left() if compaction else 0) + max(excess, 0) * _WORK_PER_BYTE

    def _room_left(self) -> i64:
        """The bytes that can be written before level 0 is full. The result is never 0."""
        view, buffer, compaction = self._store.view, self._buffer_size, self._scheduler.compaction
        runs: i64 = view.version.level0_runs + (view.immutable is not None)
        if compaction is not None and compaction.plan.level > 0:
            runs += 1  # level 0's own compaction comes next, and needs time too
        return max((LEVEL0_LIMIT - runs) * buffer - view.memtable.size, buffer // 8)
