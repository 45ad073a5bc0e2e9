import random

import pytest

from minilsm.base.keys import Order
from minilsm.db.sorting import sorted_positions

SHAPES = {
    "random": lambda rng: rng.randbytes(rng.randrange(12)),
    "zeros, which pad a word too": lambda rng: bytes(rng.choices(b"\0\0\0\1", k=rng.randrange(20))),
    "a long prefix": lambda rng: b"p" * 50 + b"%d" % rng.randrange(500),
    "ties at every depth": lambda rng: b"abcdefgh" * rng.randrange(14) + rng.randbytes(1),
    "one key": lambda rng: b"same",
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("count", [0, 1, 20, 3000])
def test_keys_ascend_and_of_equal_ones_the_last_is_first(shape, count):
    rng = random.Random(count)
    keys = [SHAPES[shape](rng) for _ in range(count)]
    expected = sorted(range(count), key=lambda it: (keys[it], -it))
    assert list(sorted_positions([*keys, b"beyond"], count, Order())) == expected
