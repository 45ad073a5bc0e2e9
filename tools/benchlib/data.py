"""Seeded keys, values and access patterns."""

from __future__ import annotations

import itertools
import random
from collections.abc import Iterable

_POOL_BYTES = 1 << 20
_PIECE = 100  # as in LevelDB; snappy would not find a repeat that is far away
_ZIPF_EXPONENT = 0.99  # YCSB's


def zipf(rng: random.Random, universe: int, count: int) -> list[int]:
    """Zipf-distributed numbers below `universe`, with the popular ones scattered over it."""
    by_rank = rng.sample(range(universe), universe)
    weights = itertools.accumulate(rank**-_ZIPF_EXPONENT for rank in range(1, universe + 1))
    return rng.choices(by_rank, cum_weights=list(weights), k=count)


class Keys:
    """Key number i. Higher numbers sort later."""

    def __init__(self, count: int, shortest: int, longest: int) -> None:
        self._width = shortest
        self._random: list[bytes] | None = None
        if shortest != longest:
            rng = random.Random(1)
            self._random = sorted(
                rng.randbytes(rng.randint(shortest, longest)) for _ in range(count)
            )

    def make(self, numbers: Iterable[int], suffix: bytes = b"") -> list[bytes]:
        """New objects, so that a loop over them is not slowed by cache misses of its own."""
        if self._random is None:
            return [b"%0*d%b" % (self._width, number, suffix) for number in numbers]
        return [b"".join((self._random[number], suffix)) for number in numbers]


class Values:
    """The value of key number i. Its pieces are random bytes, repeated to compress by `ratio`."""

    def __init__(self, size: int, ratio: float) -> None:
        rng = random.Random(2)
        fresh = max(1, int(_PIECE * ratio))

        def piece() -> bytes:
            return (rng.randbytes(fresh) * (_PIECE // fresh + 1))[:_PIECE]

        self._pool = [
            b"".join(piece() for _ in range(0, size, _PIECE))[:size]
            for _ in range(max(_POOL_BYTES // max(size, 100), 16) | 1)
        ]

    def make(self, numbers: Iterable[int]) -> list[bytes]:
        return [self._pool[number % len(self._pool)] for number in numbers]

    def all(self) -> set[bytes]:
        return set(self._pool)
