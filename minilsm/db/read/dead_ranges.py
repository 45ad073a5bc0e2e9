"""Remembering where a scan has found nothing but deletions, so that the next can jump over them.

Without this module, popping either end of a queue walks past every key that was popped before. A
range is kept with the memtable. Before a scan jumps over a range, the scan checks the writes that
have come since, and shortens the range to leave out any put. The list of ranges is replaced, never
changed, so the list needs no lock.
"""

from __future__ import annotations

from typing import Final, cast, final

from mypy_extensions import i64

from minilsm.db.memtable import MemTable

WORTH_REMEMBERING: Final = 16  # deletions
_MOST_RANGES: Final = 64
# Both halves of a split range inherit its count of deletions, so uncapped counts could overflow.
_MOST_DELETIONS: Final = 1 << 32
# With more new writes than this for each deletion, checking them costs more than walking the range.
_CHECKS_PER_DELETION: Final = 8


@final
class DeadRange:
    """At `sequence`, no key in [low, high) had a value. A scan passed `deletions` keys there."""

    def __init__(self, low: bytes, high: bytes, sequence: i64, deletions: i64) -> None:
        self.low: Final = low
        self.high: Final = high
        self.sequence: Final = sequence
        self.deletions: Final[i64] = min(deletions, _MOST_DELETIONS)


def _ranges(memtable: MemTable) -> list[DeadRange]:
    return cast(list[DeadRange], memtable.dead_ranges)


def remember(memtable: MemTable, new: DeadRange) -> None:
    if new.sequence < memtable.start:
        return  # an old snapshot's range cannot be checked, as the memtable lacks some later writes
    compare = memtable.order.compare
    kept: list[object] = []
    for old in _ranges(memtable):
        is_apart = compare(old.high, new.low) < 0 or compare(old.low, new.high) > 0
        if is_apart or old.sequence > new.sequence:
            kept.append(old)
            continue
        # A put may have cut the old range in two. Keep its parts outside the new range.
        if compare(old.low, new.low) < 0:
            kept.append(DeadRange(old.low, new.low, old.sequence, old.deletions))
        if compare(new.high, old.high) < 0:
            kept.append(DeadRange(new.high, old.high, old.sequence, old.deletions))
    memtable.keep_dead_ranges([new, *kept[: _MOST_RANGES - 1]])


def recall(memtable: MemTable, key: bytes, sequence: i64) -> DeadRange | None:
    """A range around `key` that is dead at `sequence`."""
    order = memtable.order
    for known in _ranges(memtable):
        if order.compare(known.low, key) <= 0 and order.compare(key, known.high) < 0:
            if 0 <= sequence - known.sequence <= _CHECKS_PER_DELETION * known.deletions:
                return _brought_forward(memtable, known, key, sequence)
    return None


def _brought_forward(
    memtable: MemTable, known: DeadRange, key: bytes, sequence: i64
) -> DeadRange | None:
    """The part of `known` around `key` that has had no put since. None if `key` itself was put."""
    order, low, high = memtable.order, known.low, known.high
    position: i64 = len(memtable.tags) - 1
    while position >= 0 and memtable.tags[position] >> 8 > known.sequence:
        if memtable.values[position] is not None:
            put = memtable.keys[position]
            if order.compare(put, key) > 0:
                high = put if order.compare(put, high) < 0 else high
            elif order.compare(put, low) >= 0:
                if order.equal(put, key):
                    return None
                low = put + b"\0" if order.bytewise else key  # a custom order has no next key
        position -= 1
    return DeadRange(low, high, sequence, known.deletions)
