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

from typing import Final, final

from mypy_extensions import i64

from minilsm.base.waiting import caller
from minilsm.db.compaction.scheduler import Scheduler
from minilsm.db.compaction.shape import LEVEL0_LIMIT, LEVEL0_TRIGGER
from minilsm.db.compaction.step import Need
from minilsm.db.tree.tree import Tree

_CREDIT: Final = 1 << 13  # bytes written between steps
# The usual rate is 16. It is 32 once level 0 has LEVEL0_TRIGGER runs, and 48 beyond that.
_WORK_PER_BYTE: Final = 16
_HIGHEST_USUAL_RATE: Final = 48
_LEVEL0_SLOWDOWN: Final = LEVEL0_LIMIT - 2  # runs
_LONGEST_STEP: Final = 1 << 22  # bytes of work
# While this process has a job, other processes write without merging. To keep up with them, this
# process merges more in each step, in proportion to what they have written.
_WORK_FOR_OTHERS: Final = 32  # bytes of merging for each byte that the others write


@final
class Debt:
    """The merging that one caller owes."""

    def __init__(self) -> None:
        self._work: i64 = 0  # in bytes
        self._waits_for_disk = False  # if False, the debt is cancelled when only a sync is left

    def add(self, work: i64, waits_for_disk: bool) -> None:
        self._work += work
        self._waits_for_disk = self._waits_for_disk or waits_for_disk

    def next_part(self, most: i64) -> i64:
        return min(most, self._work)

    def note_step(self, budget: i64, need: Need) -> bool:
        """A step with that budget has ended with `need`. Return whether another step is due."""
        if need is Need.BUDGET:
            self._work -= budget
            return self._work > 0
        return need is Need.DISK and self._waits_for_disk


@final
class Pace:
    """Keeps the credit and the debts. The writer's mutex guards this object."""

    def __init__(self, tree: Tree, scheduler: Scheduler) -> None:
        self.credit: i64 = 0  # bytes that may be written before the next step
        self.renewals: i64 = 0  # how often the credit has been renewed
        self.debts: Final[dict[int, Debt]] = {}  # by caller
        self._store: Final = tree.store
        self._coordinator: Final = tree.coordinator
        self._scheduler: Final = scheduler
        self._buffer: Final = scheduler.buffer
        self._usual_credit: Final[i64] = min(_CREDIT, scheduler.buffer.smallest // 8)
        self._granted = self._usual_credit  # what `credit` was after the last renew()
        self._buffer_size = scheduler.buffer.smallest  # as of the last renew() or charge()
        self._needed_rate: i64 = 0  # the rate that clears the backlog in time

    def spend(self, size: i64) -> None:
        """Count a write. If it owes too much for one step, make that work a debt."""
        self.credit -= size
        if self.credit < 0 and (work := self._work_for(-self.credit)) > _LONGEST_STEP:
            self._own_debt().add(work, False)
            self.credit = 0

    def work_owed(self) -> i64:
        """The work that the writes since renew() owe."""
        return self._work_for(self._granted - self.credit)

    def owe_work(self) -> None:
        self._own_debt().add(self.work_owed(), False)

    def renew(self) -> None:
        self.renewals += 1
        self._set_rate()

    def charge(self, size: i64) -> None:
        """Put the caller in debt for adding `size` bytes to level 0 by a load or an early flush.

        The new run counts as at least a write buffer, as it brings level 0 as near to its limit.
        """
        self._set_rate()
        usual = max(size, self._buffer.smallest) * _HIGHEST_USUAL_RATE
        self._own_debt().add(max(self._work_for(max(size, self._buffer_size)), usual), True)
        self.credit = self._granted = 0  # so that the next write checks whether level 0 is full

    # These three need no mutex.

    def take_debt(self) -> Debt | None:
        return self.debts.pop(caller(), None)

    def work_for_others(self) -> i64:
        """The work that other processes' writes have added since the last call."""
        written = self._coordinator.take_bytes_by_others()
        return min(written * _WORK_FOR_OTHERS, _LONGEST_STEP) if self._scheduler.has_job() else 0

    def is_level0_nearly_full(self) -> bool:
        return self._store.view.version.level0_runs >= _LEVEL0_SLOWDOWN

    def _set_rate(self) -> None:
        self._buffer_size = self._buffer.size()
        rate = self._needed_rate = self._backlog() // self._room_left()
        credit = self._usual_credit * _HIGHEST_USUAL_RATE // max(rate, _HIGHEST_USUAL_RATE)
        self.credit = self._granted = max(credit, 1)

    def _own_debt(self) -> Debt:
        return self.debts.setdefault(caller(), Debt())

    def _work_for(self, written: i64) -> i64:
        behind = max(self._store.view.version.level0_runs - LEVEL0_TRIGGER + 1, 0)
        usual = written * min(_WORK_PER_BYTE * (1 + behind), _HIGHEST_USUAL_RATE)
        if self._needed_rate <= _WORK_PER_BYTE:
            return usual
        return max(usual, min(int(written) * int(self._needed_rate), int(self._backlog())))

    def _backlog(self) -> i64:
        """The work left in the running compaction, plus that of merging an oversized level 0."""
        excess = self._store.view.version.sizes[0] - 2 * LEVEL0_TRIGGER * self._buffer.largest
        compaction = self._scheduler.compaction
        return (compaction.work_left() if compaction else 0) + max(excess, 0) * _WORK_PER_BYTE

    def _room_left(self) -> i64:
        """The bytes that can be written before level 0 is full. The result is never 0."""
        view, buffer, compaction = self._store.view, self._buffer_size, self._scheduler.compaction
        runs: i64 = view.version.level0_runs + (view.immutable is not None)
        if compaction is not None and compaction.plan.level > 0:
            runs += 1  # level 0's own compaction comes next, and needs time too
        return max((LEVEL0_LIMIT - runs) * buffer - view.memtable.size, buffer // 8)
