"""The side file, LOCK.shared: the words that all sharers map, and the bytes that they lock.

    word 0        the state: epoch << 40 | size of the current log
    word 1        the busy flag: 0, or else 1 or who is busy (see holder.py)
    word 2        the protocol's version and the directory's inode, which a newcomer checks
    from word 3   two slots, each a Position and its checksum; the epoch's lowest bit chooses one
    after those   the obsolete tables that are pinned: a checksum, a count, and pairs (see pins.py)
    last word     who keeps the write lock for a transaction; release 0.3 does not have this word

The *epoch* goes up by one whenever a new Position is published.

The first sharer resets these words while it is alone. After that, only the holder of the write lock
changes them. To publish a put, the holder writes the log's new size into the state. To publish
anything else, it fills the slot that is not in use, and then writes the state with the next epoch.
Either way, writing one word makes the change visible, so a kill cannot leave half of a change.
"""

from __future__ import annotations

import time
from array import array
from typing import Any, Final, final

from minilsm import fs
from minilsm.base.checksum import crc32c
from minilsm.db.tree.coordinator import Position
from minilsm.errors import LockedError

# Offsets of the byte locks. The first three are exclusive, and waiters queue in the bytes after.
WRITE_LOCK: Final = 1 << 57
JOIN_LOCK: Final = 2 << 57
LOAD_LOCK: Final = 3 << 57
MEMBER: Final = 4 << 57  # held by every sharer
WRITER: Final = MEMBER + 1  # held by every sharer that may write
PINS: Final = 1 << 61  # plus a version's clock
MERGING: Final = 1 << 62  # plus the number of the period in which a merge last made progress
CLAIMS: Final = MERGING + (1 << 40)  # plus a table's number
MOST_FILES: Final = 1 << 61

EPOCH_SHIFT: Final = 40
SIZE_MASK: Final = (1 << EPOCH_SHIFT) - 1
UNPUBLISHED: Final = 0  # the epoch until the first writer has come
_LAST_EPOCH: Final = (1 << 23) - 1

_PROTOCOL: Final = 1
_STATE: Final = 0
BUSY_WORD: Final = 1
_SIGNATURE: Final = 2
_FIRST_SLOT: Final = 3
_SLOT_WORDS: Final = 11
_PINNED: Final = _FIRST_SLOT + 2 * _SLOT_WORDS
_MOST_PINNED: Final = 2000
KEEPER_WORD: Final = _PINNED + 2 + 2 * _MOST_PINNED
_WORDS: Final = KEEPER_WORD + 1
_BAD_SLOT_SECONDS: Final = 1.0  # a slot that fails its checksum for longer was overwritten


NOWHERE: Final = Position(0, 0, 0, 0, 0, 0, 0, 0, 0, 0)  # before anything is published


def _slot_of(epoch: int) -> int:
    return _FIRST_SLOT + (epoch & 1) * _SLOT_WORDS


def _checksum(epoch: int, numbers: list[int]) -> int:
    """Lets a reader detect a half-filled slot, in whatever order the words become visible."""
    return crc32c(array("q", [epoch, *numbers]).tobytes())


@final
class SideFile:
    def __init__(self, path: str) -> None:
        self.locks: Final = fs.ByteLocks(path)
        self._words: Any = array(fs.WORD, [0] * _PINNED)

    def map(self) -> None:
        """Call this under the join lock, as mapping may have to fill the file."""
        self._words = fs.map_words(self.locks.path, _WORDS)

    def reset(self, inode: int) -> None:
        self._words[_STATE] = UNPUBLISHED
        self._words[BUSY_WORD] = 1  # so the first writer recovers the database
        self._words[_SIGNATURE] = _signature(inode)
        self.note_pinned_tables({})
        self.set_keeper(0)

    def belongs_to(self, inode: int) -> bool:
        return bool(self._words[_SIGNATURE] == _signature(inode))

    def state(self) -> int:
        state: int = self._words[_STATE]
        return state

    def is_busy(self) -> bool:
        return bool(self._words[BUSY_WORD])

    def set_busy(self, holder: int) -> None:
        """0 clears the flag."""
        self._words[BUSY_WORD] = holder

    def set_keeper(self, holder: int) -> None:
        self._words[KEEPER_WORD] = holder

    def read(self) -> tuple[int, Position]:
        """The state and the position of one moment."""
        deadline, last_epoch = 0.0, -1
        while True:
            state = self.state()
            epoch = state >> EPOCH_SHIFT
            if epoch == UNPUBLISHED:
                return state, NOWHERE
            numbers = self._read_words(_slot_of(epoch), _SLOT_WORDS)
            if numbers.pop() == _checksum(epoch, numbers):
                return state, Position._make(numbers)
            if epoch != last_epoch:
                deadline, last_epoch = time.monotonic() + _BAD_SLOT_SECONDS, epoch
            elif time.monotonic() > deadline:
                raise LockedError(
                    f"{self.locks.path} was overwritten while it was in use; close the database "
                    "in every process, and open it again"
                )

    def publish_size(self, state: int, log_size: int) -> int:
        """Return the new state."""
        state = state & ~SIZE_MASK | log_size
        self._words[_STATE] = state
        return state

    def publish(self, position: Position, log_size: int) -> int:
        """Return the new state."""
        epoch = self.state() >> EPOCH_SHIFT
        epoch = 2 if epoch == _LAST_EPOCH else epoch + 1  # which keeps the slots alternating
        numbers = list(position)
        start = _slot_of(epoch)
        self._words[start : start + _SLOT_WORDS] = array(
            fs.WORD, [*numbers, _checksum(epoch, numbers)]
        )
        return self.publish_size(epoch << EPOCH_SHIFT, log_size)

    def pinned_tables(self) -> dict[int, int]:
        """Return what note_pinned_tables() last wrote, or {} if a kill cut that call short."""
        count = min(max(self._words[_PINNED + 1], 0), _MOST_PINNED)
        numbers = self._read_words(_PINNED + 2, 2 * count)
        if self._words[_PINNED] != _checksum(count, numbers):
            return {}
        return dict(zip(numbers[::2], numbers[1::2], strict=True))

    def note_pinned_tables(self, clocks: dict[int, int]) -> None:
        """If there are too many, those with the latest clocks are left out."""
        pairs = sorted([(clock, number) for number, clock in clocks.items()])[:_MOST_PINNED]
        numbers = [it for clock, number in pairs for it in (number, clock)]
        words = array(fs.WORD, [_checksum(len(pairs), numbers), len(pairs), *numbers])
        self._words[_PINNED : _PINNED + len(words)] = words

    def close(self) -> None:
        """Swap in a private copy of the words, for any thread that is still reading them."""
        self._words = array(fs.WORD, self._read_words(0, _PINNED))
        self.locks.close()

    def _read_words(self, start: int, count: int) -> list[int]:
        """Without a GIL, two threads may not slice one memoryview, so this reads word by word."""
        words = self._words
        return [words[it] for it in range(start, start + count)]


def _signature(inode: int) -> int:
    return _PROTOCOL << 56 | inode % (1 << 56)
