"""A database's own block cache: an LRU cache that, once it is full, chooses what it admits.

Most blocks that a random read brings in are evicted before they are read again. Keeping one takes
time, and pushes out a block that has proved useful. So a full cache admits a block on its second
miss: that is, only if an exact LRU cache of the same size would still have had the block.

That rule does worse than LRU if blocks are read again soon after their first read, because each new
block then misses twice. So the cache keeps a score against that exact LRU cache:

    +1      for a hit that the LRU cache would have missed
    -1      for a miss that the LRU cache would have hit
    +0.01   for every lookup

While the score is negative every block is admitted, which makes this an LRU cache too, and the
score creeps back up. Over a long run, the hit ratio is thus at most about one point below LRU's.

The cost of refusing a block shows only when the block is read again. By then, as many blocks as the
cache holds may have been refused, so a short run can have that many more misses than LRU.
"""

from __future__ import annotations

from typing import Final, final

from librt.vecs import vec
from mypy_extensions import i64

from minilsm.base.coding import MASK32
from minilsm.cache.handle_table import ListedHandle
from minilsm.cache.lru import LRUCache
from minilsm.cache.shard import Shard, zeros
from minilsm.cache.sharded import ShardedCache

_HIT: Final = 100  # the score is in hundredths
# The score's limits, for each entry of the cache. The upper one is low, so that old gains cannot
# hide a long run of losses. The lower one is the loss if every refused block is read again. That
# loss is multiplied by the most entries ever held: a few large blocks can briefly displace most
# entries, and that must not erase a negative score.
_LARGEST_LEAD: Final = _HIT // 4
_LARGEST_DEBT: Final = _HIT
# The limits assume at least this many entries. Otherwise chance would rule a tiny cache.
_FEWEST_ENTRIES: Final = 32

_EPOCHS_PER_CAPACITY: Final = 64
_RING: Final = 256  # epochs whose charge is remembered
# Once so many epochs are held, only new keys end one: see RecentKeys.
_SPARE_EPOCHS: Final = _RING - _EPOCHS_PER_CAPACITY - 2
_EPOCH_MASK: Final = (1 << 31) - 1  # a slot is epoch << 32 | hash, and epoch numbers wrap
_BUCKET: Final = 8
_SLOTS_PER_KEY: Final = 4  # with so many, one key in a thousand is pushed out early


def _bucket(slots: vec[i64], hash: i64) -> i64:
    """Where the bucket starts. The hash is mixed, as curve.py samples only low hashes."""
    return ((hash * 0x2C1B3C6D) >> 20) & (len(slots) - _BUCKET)


@final
class RecentKeys:
    """Tells which keys an exact LRU cache would hold, without keeping its list.

    Time is cut into *epochs*. Each key has the number of the epoch in which it was last used, and
    each epoch has the total charge of those keys. An epoch ends when that charge is 1/64 of the
    capacity. An LRU cache would hold the newest epochs that add up to the capacity:

        epoch     ...  57   58   59  |  60   61   62   63
        charge    ...   1    0    1  |   1    0    1    1        if 3 were the capacity
                           evicted   |   held

    Only whole epochs are counted, so a key may count as held a little too long, never too briefly.

    A hit moves a key's charge from an old epoch to the present one. The total stays the same, so
    hits add epochs without evicting any. To keep the held epochs within the ring that stores their
    charges, once there are many, an epoch ends only when new keys alone bring 1/64 of the capacity.

    A key is known by a hash of 32 bits. The hashes are in a table with buckets of eight slots. A
    new key replaces the bucket's oldest key, so nothing has to be removed. The table doubles
    if that oldest key was still held. The shard's lock guards everything here.
    """

    def __init__(self, capacity: i64) -> None:
        self._capacity: Final = capacity
        self._slots = zeros(8 * _BUCKET)
        self._charges = zeros(_RING)
        self._epoch: i64 = _RING  # so that an empty slot is long out of date
        self._held: i64 = 1  # how many epochs are held, with the present one
        self._arrived: i64 = 0  # the charge of this epoch's new keys

    def holds(self, hash: i64) -> bool:
        slot = self._slots[self._place(hash)]
        return slot & MASK32 == hash and self._age(slot) < self._held

    def use(self, hash: i64, charge: i64) -> bool:
        """Make the key the most recently used. Return whether it was held."""
        place = self._place(hash)
        slot = self._slots[place]
        is_taken = self._age(slot) < self._held
        was_held = is_taken and slot & MASK32 == hash
        if was_held:
            self._charges[(slot >> 32) & (_RING - 1)] -= charge
        else:
            self._arrived += charge
            if is_taken and len(self._slots) // _SLOTS_PER_KEY < self._capacity // max(charge, 1):
                self._grow()
                place = self._place(hash)
        self._slots[place] = self._epoch << 32 | hash
        self._charges[self._epoch & (_RING - 1)] += charge
        total = self._charges[self._epoch & (_RING - 1)]
        counted = total if self._held < _SPARE_EPOCHS else self._arrived
        if counted > self._capacity // _EPOCHS_PER_CAPACITY:
            self._start_epoch()
        return was_held

    def _age(self, slot: i64) -> i64:
        return (self._epoch - (slot >> 32)) & _EPOCH_MASK

    def _place(self, hash: i64) -> i64:
        """The key's slot, or if it has none, the oldest of its bucket."""
        slots = self._slots
        start = oldest = _bucket(slots, hash)
        greatest: i64 = -1
        for place in range(start, start + _BUCKET):
            if slots[place] & MASK32 == hash:
                return place
            age = self._age(slots[place])
            if age > greatest:
                oldest, greatest = place, age
        return oldest

    def _start_epoch(self) -> None:
        total: i64 = 0
        kept: i64 = 0
        while total < self._capacity and kept < min(self._held, _RING - 1):
            total += self._charges[(self._epoch - kept) & (_RING - 1)]
            kept += 1
        self._epoch = (self._epoch + 1) & _EPOCH_MASK
        self._charges[self._epoch & (_RING - 1)] = 0
        self._held, self._arrived = kept + 1, 0

    def _grow(self) -> None:
        old, self._slots = self._slots, zeros(2 * len(self._slots))
        for slot in old:
            if self._age(slot) < self._held:
                self._slots[self._place(slot & MASK32)] = slot


@final
class SelectiveLRU(LRUCache):
    def __init__(self, capacity: i64) -> None:
        super().__init__(capacity, False, 0.0)
        self._recent: Final = RecentKeys(capacity)
        self._score: i64 = 0
        self._most_entries: i64 = _FEWEST_ENTRIES  # that the shard has held at once
        self.table.buckets_per_entry = 4  # so that most misses end at an empty bucket

    def resized(self, capacity: i64) -> Shard:
        return SelectiveLRU(capacity)

    def wants(self, hash: i64, charge: i64) -> bool:
        missed_before = self._recent.use(hash, charge)
        if missed_before or self._score < 0 or self.usage + charge <= self.capacity:
            return True
        self.rejections += 1
        return False

    def find(self, key: bytes, hash: i64) -> ListedHandle | None:
        entry = super().find(key, hash)
        score = self._score + 1
        if entry is None:
            score -= _HIT if self._recent.holds(hash) else 0
        elif not self._recent.use(hash, entry.charge):
            score += _HIT
        self._most_entries = max(self._most_entries, self.entries)
        lead = _LARGEST_LEAD * max(self.entries, _FEWEST_ENTRIES)
        self._score = max(-_LARGEST_DEBT * self._most_entries, min(score, lead))
        return entry


@final
class SelectiveCache(ShardedCache):
    """It has one shard. Under the GIL more would save no waiting, and they would fill unevenly."""

    def __init__(self, capacity: int) -> None:
        super().__init__([SelectiveLRU(capacity)])
