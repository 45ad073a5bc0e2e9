"""Remembering where a scan has found nothing but deletions, so that the next can jump over them.

Without this module, popping either end of a queue walks past every key that was popped before.

The ranges are kept with the memtable, in key order, and never overlap. Before a scan uses them, the
memtable's new entries are checked, and each put cuts the range that it falls into. An entry is
checked once, so a pop costs the same however many queues there are. A new memtable takes over the
ranges that were in use with the one before it.

The ranges are only a hint. So nobody waits for their lock: a scan that finds it taken does without.
"""

from __future__ import annotations

from typing import Final, cast, final

from librt.threading import Lock
from mypy_extensions import i64

from minilsm.base.keys import PUT, Order
from minilsm.base.waiting import pause
from minilsm.db.memtable import MemTable
from minilsm.db.read.view import View

WORTH_REMEMBERING: Final = 16  # deletions
_MOST_RANGES: Final = 1 << 17  # about 25 MB. Beyond that, a new range replaces a neighbour.
# With more newer writes than this for each deletion, checking them costs more than a range saves.
_CHECKS_PER_DELETION: Final = 8
# Between two scans. Any further put drops its range, as that range is being filled again.
_MOST_CUTS: Final = 256


@final
class DeadRange:
    """From `sequence` on, no key in [low, high) has had a value.

    A custom order has no next key, so a range that follows a put must begin at that put's key. Then
    it `spares_low`, and says nothing about that one key.
    """

    def __init__(self, low: bytes, high: bytes, sequence: i64, spares_low: bool = False) -> None:
        self.low: Final = low
        self.high: Final = high
        self.sequence: Final = sequence
        self.spares_low: Final = spares_low


@final
class _Ranges:
    """The ranges of one memtable, which the methods are given. Hold `lock` to call them."""

    def __init__(self, order: Order, ranges: list[DeadRange]) -> None:
        self.lock: Final = Lock()
        self._order: Final = order
        self._ranges: Final = ranges
        self._checked: i64 = 0  # how many of the memtable's entries

    def around(self, memtable: MemTable, key: bytes, forward: bool) -> DeadRange | None:
        """The range that has `key`, or if not `forward`, the keys just before it."""
        self._check_new_entries(memtable)
        place = self._count_ending_by(key, forward)
        if place == len(self._ranges):
            return None
        found = self._ranges[place]
        gap = self._order.compare(found.low, key)
        if forward:
            return found if gap < 0 or (gap == 0 and not found.spares_low) else None
        return found if gap < 0 and not found.spares_low else None

    def add(self, new: DeadRange, first_newer: i64) -> None:
        """The memtable's entries from the position `first_newer` on are newer than the range."""
        ranges, compare = self._ranges, self._order.compare
        self._checked = min(self._checked, first_newer) if ranges else first_newer
        start = stop = self._count_ending_by(new.low, True)
        while stop < len(ranges) and compare(ranges[stop].low, new.high) < 0:
            stop += 1
        parts = [new]
        if start < stop:  # keep what reaches beyond the new range
            first, last = ranges[start], ranges[stop - 1]
            if compare(first.low, new.low) < 0:
                parts.insert(0, DeadRange(first.low, new.low, first.sequence, first.spares_low))
            if compare(new.high, last.high) < 0:
                parts.append(DeadRange(new.high, last.high, last.sequence))
        elif len(ranges) >= _MOST_RANGES:
            start = min(start, len(ranges) - 1)
            stop = start + 1
        ranges[start:stop] = parts

    def still_in_use(self, memtable: MemTable) -> list[DeadRange]:
        """The ranges for the memtable that follows this full one."""
        self._check_new_entries(memtable)
        return [it for it in self._ranges if it.sequence >= memtable.start]

    def _count_ending_by(self, key: bytes, counts_ties: bool) -> i64:
        """How many ranges have a `high` before `key`, or with `counts_ties` also at `key`."""
        low: i64 = 0
        high: i64 = len(self._ranges)
        while low < high:
            middle = (low + high) >> 1
            gap = self._order.compare(self._ranges[middle].high, key)
            if gap < 0 or (gap == 0 and counts_ties):
                low = middle + 1
            else:
                high = middle
        return low

    def _check_new_entries(self, memtable: MemTable) -> None:
        count: i64 = len(memtable.tags)
        cuts: i64 = 0
        while self._checked < count and self._ranges:
            tag = memtable.tags[self._checked]
            if tag & 0xFF == PUT and self._cut(memtable.keys[self._checked], tag >> 8, cuts):
                cuts += 1
            self._checked += 1
            if self._checked & 0xFFF == 0:
                pause()

    def _cut(self, key: bytes, sequence: i64, earlier_cuts: i64) -> bool:
        """Take a key that was put out of the ranges. Return whether one of them had it."""
        order, place = self._order, self._count_ending_by(key, True)
        if place == len(self._ranges):
            return False
        old = self._ranges[place]
        if old.sequence >= sequence or order.compare(old.low, key) > 0:
            return False
        if earlier_cuts >= _MOST_CUTS:
            del self._ranges[place]
            return True
        before = DeadRange(old.low, key, old.sequence, old.spares_low)
        low = key + b"\0" if order.bytewise else key
        after = DeadRange(low, old.high, old.sequence, not order.bytewise)
        is_full = len(self._ranges) >= _MOST_RANGES
        parts = [it for it in (before, after) if order.compare(it.low, it.high) < 0]
        self._ranges[place : place + 1] = parts[:1] if is_full else parts
        return True


def _ranges_of(view: View) -> _Ranges | None:
    memtable, previous = view.memtable, view.immutable
    if memtable.dead_ranges is None and previous is not None:
        older = cast(_Ranges | None, previous.dead_ranges)
        # If the sequence numbers leave a gap, a load has written keys that no memtable has.
        if older is not None and previous.sequence == memtable.start and older.lock.acquire(False):
            try:
                memtable.keep_dead_ranges(_Ranges(memtable.order, older.still_in_use(previous)))
            finally:
                older.lock.release()
    return cast(_Ranges | None, memtable.dead_ranges)


def recall(view: View, key: bytes, sequence: i64, forward: bool) -> DeadRange | None:
    """A range that a scan at `sequence` may jump over, from `key` on or from before `key` back."""
    ranges = _ranges_of(view)
    if ranges is None or not ranges.lock.acquire(False):
        return None
    try:
        found = ranges.around(view.memtable, key, forward)
    finally:
        ranges.lock.release()
    return found if found is not None and found.sequence <= sequence else None


def remember(view: View, new: DeadRange, deletions: i64) -> None:
    memtable = view.memtable
    if new.sequence < memtable.start:
        return  # an old snapshot's range cannot be checked, as the memtable lacks some later writes
    first_newer: i64 = len(memtable.tags)
    limit = first_newer - _CHECKS_PER_DELETION * deletions
    while first_newer > 0 and memtable.tags[first_newer - 1] >> 8 > new.sequence:
        first_newer -= 1
        if first_newer < limit:
            return
    ranges = _ranges_of(view)
    if ranges is None:
        memtable.keep_dead_ranges(ranges := _Ranges(memtable.order, []))
    if ranges.lock.acquire(False):
        try:
            ranges.add(new, first_newer)
        finally:
            ranges.lock.release()
