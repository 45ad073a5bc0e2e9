"""Who holds the write lock. The holder says so with one word:

    process id << 31 | the time at which it took the lock, in hundredths of a second, modulo 2**31

A write stores that word as the side file's busy flag, which costs it nothing more. A transaction
also holds the lock while it is not busy, so it stores the word in a place of its own. A killed
holder leaves its word behind. The word serves only to inform people.
"""

from __future__ import annotations

import sys
import time
from contextlib import suppress
from typing import Final

from mypy_extensions import i64

from minilsm import fs
from minilsm.db.sharing.side_file import BUSY_WORD, KEEPER_WORD, WRITE_LOCK
from minilsm.errors import StorageError

_TIME_BITS: Final = 31
_TIME_MASK: Final = (1 << _TIME_BITS) - 1
_WORDS: Final = (BUSY_WORD, KEEPER_WORD)
_TICKS: Final = 100  # in a second


def holder_word(process: i64, now: float) -> i64:
    """`now` is from time.perf_counter(), which is the same clock in all processes."""
    return process << _TIME_BITS | i64(now * _TICKS) & _TIME_MASK


def lock_holder(side_file_path: str) -> tuple[int, float] | None:
    """Return the holder's process id and its seconds so far. The caller need not be a sharer."""
    if not fs.exists(side_file_path):
        return None
    with suppress(StorageError), fs.ReadFile(side_file_path) as file:
        busy, keeper = (int.from_bytes(file.read(8 * it, 8), sys.byteorder) for it in _WORDS)
        word = busy if busy > _TIME_MASK else keeper
        if word and fs.is_exclusive_lock_held(side_file_path, WRITE_LOCK):
            ticks = (int(time.perf_counter() * _TICKS) - word) & _TIME_MASK
            return word >> _TIME_BITS, ticks / _TICKS
    return None
