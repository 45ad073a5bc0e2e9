"""Packed tuples are FoundationDB's, sort as their values do, and come back as they went in."""

import math
import random
import struct

import pytest

from minilsm.base.tuples import MAX_DEPTH, MAX_INT_SIZE, pack, unpack

EDGES = [(1 << 8 * size) + step for size in (0, 1, 2, 7, 8, 9, 254) for step in (-2, -1, 0, 1)]
FLOATS = [0.0, 5e-324, 1.0, 1.5, 1e308, math.inf]
KINDS = (type(None), bytes, str, tuple, int, float, bool)  # in the order in which they sort


def element(rng, depth=0):
    kind, sign = rng.choice(KINDS), rng.choice([1, -1])
    if kind is bytes:
        return bytes(rng.choices(b"\0\0\1a\xfe\xff", k=rng.randrange(4)))
    if kind is str:
        return "".join(rng.choices("\0\0aÿ\uffff😀", k=rng.randrange(4)))
    if kind is tuple:
        return random_tuple(rng, depth + 1)
    if kind is int:
        return sign * rng.choice([*EDGES, *(rng.getrandbits(n) for n in range(0, 90, 3))])
    if kind is float:
        return sign * rng.choice([*FLOATS, rng.random(), rng.expovariate(1e-9)])
    return sign > 0 if kind is bool else None


def random_tuple(rng, depth=0):
    return tuple(element(rng, depth) for _ in range(rng.randrange(4 if depth < 3 else 1)))


def rank(value):
    """Python's own order within each type, with -0.0 before 0.0."""
    if isinstance(value, tuple):
        return KINDS.index(tuple), [rank(it) for it in value]
    return KINDS.index(type(value)), value, repr(value)


@pytest.fixture(scope="module")
def tuples():
    rng = random.Random(20)
    return [random_tuple(rng) for _ in range(10_000)]


def test_they_round_trip_and_sort_as_their_values(tuples):
    assert repr([unpack(pack(it)) for it in tuples]) == repr(tuples)
    assert repr(sorted(tuples, key=pack)) == repr(sorted(tuples, key=rank))


def test_the_bytes_are_foundationdbs(tuples):
    theirs = pytest.importorskip("fdb.tuple")
    for it in [*tuples, (math.nan, -math.nan), ((1 << 8 * MAX_INT_SIZE) - 1,)]:
        assert pack(it) == theirs.pack(it)


def test_damaged_bytes_are_refused_or_are_what_pack_writes(tuples):
    rng, refused = random.Random(21), 0
    for it in tuples:
        data = bytearray(pack(it))
        at = rng.randrange(len(data) + 1)
        codes = [0, 0, 1, 2, 5, 0x0B, 0x0C, 0x13, 0x15, 0x1C, 0x1D, 0x21, 0xFF, rng.randrange(256)]
        data[at : at + rng.choice([0, 1, 1000])] = rng.choices(codes, k=rng.randrange(3))
        try:
            found = unpack(bytes(data))
        except ValueError:
            refused += 1
        else:
            assert pack(found) == data
    assert 2000 < refused < 8000


@pytest.mark.parametrize(
    "data",
    [
        b"\x15\0",
        b"\x13\xff",
        b"\x1d\0",
        b"\x1d\1\5",
        b"\x1d\x08" + b"\xff" * 7 + b"\xfe",
        b"\x20" + struct.pack(">f", 1),
    ],
)
def test_other_spellings_of_a_number_are_refused(data):
    with pytest.raises(ValueError, match=r"standard form|type code"):
        unpack(data)


def test_the_limits():
    deepest = ()
    for _ in range(MAX_DEPTH - 1):
        deepest = (deepest,)
    assert unpack(pack(deepest)) == deepest
    too_deep = b"\5" * MAX_DEPTH + bytes(MAX_DEPTH)
    for call, argument in ((pack, (deepest,)), (unpack, too_deep), (unpack, b"\5" * 10**6)):
        with pytest.raises(ValueError, match="32 deep"):
            call(argument)
    for sign in (1, -1):
        largest = (sign * ((1 << 8 * MAX_INT_SIZE) - 1),)
        assert unpack(pack(largest)) == largest
        with pytest.raises(ValueError, match="limit of 255"):
            pack((largest[0] + sign,))
