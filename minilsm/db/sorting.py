"""Sorting many keys: with pauses for other threads, and quicker than list.sort.

Keys are sorted by the eight bytes that follow their common prefix, as integers, with a radix sort.
Keys that tie there are sorted again among themselves. With list.sort, random puts take 15% longer.
"""

from __future__ import annotations

from typing import Final

from librt.vecs import append, vec
from mypy_extensions import i64, u64

from minilsm.base.build import COMPILED
from minilsm.base.coding import common_length
from minilsm.base.keys import Order, compare_slice, word_at
from minilsm.base.waiting import pause

_FEW: Final = 24
_MAX_ROUNDS: Final = 8
_PAUSE_MASK: Final = (1 << 15) - 1


def is_ascending(keys: list[bytes], count: i64, order: Order) -> bool:
    """Whether the first `count` keys are in order, with none twice."""
    for i in range(1, count):
        if order.compare(keys[i - 1], keys[i]) >= 0:
            return False
    return True


def sorted_positions(keys: list[bytes], count: i64, order: Order) -> vec[i64]:
    """Return the positions below `count`, sorted by key. Among equal keys, the latest is first."""
    positions = vec[i64](capacity=count)
    ascending = is_ascending(keys, count, order)
    for i in range(count):
        positions = append(positions, i if ascending else count - 1 - i)
    if ascending:
        return positions
    if COMPILED and order.bytewise:
        _sort(keys, positions, 0, count, 0)
    else:
        _sort_by_comparing(keys, positions, 0, count, order)
    return positions


def _sort_by_comparing(
    keys: list[bytes], positions: vec[i64], start: i64, stop: i64, order: Order
) -> None:
    rank = order.sort_key_for(keys)
    ranked = sorted([int(it) for it in positions[start:stop]], key=lambda it: rank(keys[it]))
    for i in range(start, stop):
        positions[i] = ranked[i - start]


def _sort_few(keys: list[bytes], positions: vec[i64], start: i64, stop: i64) -> None:
    for i in range(start + 1, stop):
        position = positions[i]
        key = keys[position]
        place = i
        while place > start and compare_slice(key, 0, len(key), keys[positions[place - 1]]) < 0:
            positions[place] = positions[place - 1]
            place -= 1
        positions[place] = position


def _sort(keys: list[bytes], positions: vec[i64], start: i64, stop: i64, rounds: i64) -> None:
    """Sort positions[start:stop] by key, stably. `rounds` is the depth of the recursion."""
    if stop - start <= _FEW:
        _sort_few(keys, positions, start, stop)
        return
    first = keys[positions[start]]
    skip: i64 = len(first)
    for i in range(start + 1, stop):
        key = keys[positions[i]]
        skip = common_length(first, 0, key, 0, min(skip, len(key)))
    words = vec[u64](capacity=stop - start)
    first_word = word_at(first, skip)
    varying: u64 = 0
    for i in range(start, stop):
        word = word_at(keys[positions[i]], skip)
        words = append(words, word)
        varying |= word ^ first_word
        if i & _PAUSE_MASK == _PAUSE_MASK:
            pause()
    if varying == 0 or rounds == _MAX_ROUNDS:  # the words all tie, or the keys are adversarial
        _sort_by_comparing(keys, positions, start, stop, Order())
        return
    words, order = _radix_sort(words, positions[start:stop], varying)
    tie = start
    for i in range(start, stop):
        positions[i] = order[i - start]
        if i + 1 == stop or words[i + 1 - start] != words[i - start]:
            if i > tie:
                _sort(keys, positions, tie, i + 1, rounds + 1)
            tie = i + 1
        if i & _PAUSE_MASK == _PAUSE_MASK:
            pause()


def _radix_sort(words: vec[u64], items: vec[i64], varying: u64) -> tuple[vec[u64], vec[i64]]:
    """Sort `words`, and `items` with them, lowest byte first. Skip bytes that never vary."""
    count: i64 = len(words)
    spare_words, spare_items = words[:], items[:]
    shift: u64 = 0
    while shift < 64:
        if (varying >> shift) & 0xFF != 0:
            places = vec[i64]([0] * 257)
            for word in words:
                places[int((word >> shift) & 0xFF) + 1] += 1
            for byte in range(256):
                places[byte + 1] += places[byte]
            for i in range(count):
                digit: i64 = int((words[i] >> shift) & 0xFF)
                place = places[digit]
                places[digit] = place + 1
                spare_words[place] = words[i]
                spare_items[place] = items[i]
            words, spare_words = spare_words, words
            items, spare_items = spare_items, items
            if count > _PAUSE_MASK:
                pause()
        shift += 8
    return words, items
