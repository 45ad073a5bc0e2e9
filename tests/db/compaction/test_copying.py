"""A compaction copies the block of a large value as it is stored."""

import random

import pytest

import minilsm
from minilsm import DB

from support.stores import contents, key

pytestmark = pytest.mark.usefixtures("no_helper")


@pytest.mark.parametrize("compression", ["snappy", "zstd", None])
def test_large_values_come_through_compactions(path, compression):
    rng, model = random.Random(0), {}
    with DB.open(path, write_buffer_size=200_000, compression=compression) as db:
        for i in range(200):
            name = key(rng.randrange(60)) * rng.choice([1, 1, 60])
            model[name] = rng.randbytes(rng.choice([5, 40_000])) * 2
            db.put(name, model[name])
            if i == 100:
                snapshot, then = db.snapshot(), dict(model)
        assert db.stats().compactions > 2
        assert dict(snapshot.items()) == then
        assert db.get_many(model) == list(model.values())
    assert contents(path) == model
    assert minilsm.verify(path).problems == ()
