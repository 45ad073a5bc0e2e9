"""Internal keys and their order. Every comparison of keys goes through an Order.

On disk an internal key is the user's key followed by an 8-byte little-endian *tag*:

    tag = sequence << 8 | kind          kind: 1 for a put, 0 for a delete

Entries sort by user key, then newest first. In memory, key and tag are separate values.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cmp_to_key
from typing import Any, Final, final

from librt.strings import read_i64_le, read_u64_be
from mypy_extensions import i64, u64

from minilsm.base.build import COMPILED
from minilsm.base.coding import common_length
from minilsm.base.public import publish
from minilsm.errors import CorruptionError

DELETE: Final = 0
PUT: Final = 1
TAG_SIZE: Final = 8
MAX_SEQUENCE: Final = (1 << 55) - 1  # so that a tag fits a signed 64-bit integer
BYTEWISE_NAME: Final = b"leveldb.BytewiseComparator"


def make_tag(sequence: i64, kind: i64) -> i64:
    return (sequence << 8) | kind


def read_tag(data: bytes, pos: i64) -> i64:
    tag = read_i64_le(data, pos)
    if tag < 0 or tag & 0xFF > PUT:
        raise CorruptionError("a key has an impossible sequence number or kind")
    return tag


def join_key(key: bytes, tag: i64) -> bytes:
    return key + int(tag).to_bytes(TAG_SIZE, "little")


def user_key(internal: bytes) -> bytes:
    if len(internal) < TAG_SIZE:
        raise CorruptionError("a key is too short to hold its tag")
    return internal[:-TAG_SIZE]


def prefix_end(prefix: bytes) -> bytes | None:
    """The first key, bytewise, after all that start with `prefix`; None if there is none."""
    stem = prefix.rstrip(b"\xff")
    return stem[:-1] + bytes([stem[-1] + 1]) if stem else None


def narrowed(low: bytes | None, high: bytes | None, prefix: bytes) -> tuple[bytes, bytes | None]:
    """The bounds, bytewise, of those keys in [low, high) that start with `prefix`."""
    end = prefix_end(prefix)
    high = end if high is None else high if end is None else min(high, end)
    return prefix if low is None else max(low, prefix), high


def compare_slice(data: bytes, start: i64, size: i64, key: bytes) -> i64:
    """Compare data[start:start + size] with `key`, bytewise: negative, zero or positive."""
    if not COMPILED:  # the interpreter is better off making the slice
        piece = data[start : start + size]
        return (piece > key) - (piece < key)
    key_size: i64 = len(key)
    limit = min(size, key_size)
    n: i64 = 0
    while n + 8 <= limit:
        ours = read_u64_be(data, start + n)
        theirs = read_u64_be(key, n)
        if ours != theirs:
            return -1 if ours < theirs else 1
        n += 8
    while n < limit:
        difference: i64 = data[start + n] - key[n]
        if difference != 0:
            return difference
        n += 1
    return size - key_size


@final
class Comparator:
    """A key order: Comparator(name, compare).

    `compare(a, b)` takes two keys and returns a negative number, zero or a positive number.
    Keys that compare as zero are one key. `name` is stored in the database, which then opens
    only with a comparator of that name.
    """

    def __init__(self, name: str | bytes, compare: Callable[[bytes, bytes], int]) -> None:
        if not isinstance(name, (str, bytes)):
            raise TypeError("a comparator's name must be str or bytes")
        if not callable(compare):
            raise TypeError("compare must be callable")
        self.name: Final = name.encode() if isinstance(name, str) else name
        self.compare: Final = compare
        if self.name == BYTEWISE_NAME:
            raise ValueError("that name belongs to the default order: pass no comparator")

    def __repr__(self) -> str:
        return f"Comparator({self.name!r}, {self.compare!r})"

    def __reduce__(self) -> tuple[object, ...]:
        return Comparator, (self.name, self.compare)


@final
class Order:
    """The order of one database's user keys.

    Only a built-in order, such as IndexedDB's, passes `check` and `rank`: see those methods.
    """

    def __init__(
        self,
        comparator: Comparator | None = None,
        check: Callable[[bytes], None] | None = None,
        rank: Callable[[bytes], bytes | None] | None = None,
    ) -> None:
        self.bytewise: Final = comparator is None
        self.name: Final = BYTEWISE_NAME if comparator is None else comparator.name
        self._custom: Final[Any] = None if comparator is None else comparator.compare
        self._check: Final = check
        self._rank: Final = rank

    def rank(self, key: bytes) -> bytes | None:
        """Bytes that compare as `key` does under the comparator, or None if none are known."""
        return None if self._rank is None else self._rank(key)

    def check(self, key: bytes) -> None:
        """Raise if `key` must not be stored in this order."""
        if self._check is not None:
            self._check(key)
        elif not self.bytewise:
            self.compare(key, key)  # lets the user's comparator raise on a key that it rejects

    def compare(self, a: bytes, b: bytes) -> i64:
        if self.bytewise:
            return compare_slice(a, 0, len(a), b)
        result = self._custom(a, b)
        return -1 if result < 0 else 1 if result > 0 else 0

    def equal(self, a: bytes, b: bytes) -> bool:
        return a == b if self.bytewise else self.compare(a, b) == 0

    def compare_at(self, data: bytes, start: i64, size: i64, key: bytes) -> i64:
        """Compare a key that lies inside `data` with `key`."""
        if self.bytewise:
            return compare_slice(data, start, size, key)
        return self.compare(data[start : start + size], key)

    def sort_key(self) -> Callable[[bytes], Any]:
        """A `key=` function for sorting by user key."""
        return bytes if self.bytewise else cmp_to_key(self._custom)

    def sort_key_for(self, keys: list[bytes]) -> Callable[[bytes], Any]:
        """Like sort_key(), but only for these keys, and much quicker if all of them have ranks."""
        if self._rank is not None:
            ranks = {key: self._rank(key) for key in keys}
            if None not in ranks.values():
                return ranks.__getitem__
        return self.sort_key()

    def sort(self, keys: list[bytes]) -> None:
        if self.bytewise:
            keys.sort()
        else:
            keys.sort(key=self.sort_key_for(keys))

    def separator(self, before: bytes, after: bytes) -> bytes:
        """A short key k with before <= k < after, for an index; `before` if there is none."""
        if self.bytewise:
            limit: i64 = min(len(before), len(after))
            n = common_length(before, 0, after, 0, limit)
            if n < limit and n + 1 < len(before) and before[n] + 1 < after[n]:
                return before[:n] + bytes([before[n] + 1])
        return before


def word_at(key: bytes, start: i64) -> u64:
    """Eight bytes of `key`, zero-padded, as a number that orders as the bytes do."""
    size: i64 = len(key)
    if start + 8 <= size:
        return read_u64_be(key, start)
    if start < size and size >= 8:
        missing: u64 = int(start + 8 - size)
        return (read_u64_be(key, size - 8) << (missing * 8)) & 0xFFFFFFFFFFFFFFFF
    word: u64 = 0
    for pos in range(start, start + 8):
        word <<= 8
        if pos < size:
            word |= key[pos]
    return word


publish(Comparator)
