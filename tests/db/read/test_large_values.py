"""A large value that does not compress is copied once, by the read itself."""

import random

import pytest

from minilsm import DB, CorruptionError
from minilsm.table.sizes import LARGE_BLOCK

from support.disk import replace_reads
from support.plain_cache import PlainCache
from support.stores import flip, only

pytestmark = pytest.mark.usefixtures("no_helper")


def write(path, pairs):
    with DB.open(path) as db:
        db.load(pairs.items())
    return pairs


def test_the_caller_gets_the_object_that_was_read(path, monkeypatch):
    write(path, {b"k": random.Random(0).randbytes(100_000)})
    read = []
    replace_reads(monkeypatch, lambda pread, *args: read.append(pread(*args)) or read[-1])
    with DB.open(path) as db:
        values = [
            db.get(b"k", fill_cache=False),
            *db.values(fill_cache=False),
            *db.values(reverse=True, fill_cache=False),
            *db.get_many([b"k"]),
            db[b"k"],  # from the cache
        ]
    large = [it for it in read if len(it) > 1000]
    assert [id(it) for it in values] == [id(it) for it in [*large, large[-1]]]


@pytest.mark.parametrize("key_size", [1, 240, 250, 5000])
@pytest.mark.parametrize("make_cache", [lambda: None, PlainCache])
def test_values_on_both_sides_of_the_threshold(path, mmap, key_size, make_cache):
    rng = random.Random(0)
    sizes = [0, *range(LARGE_BLOCK - key_size - 30, LARGE_BLOCK - key_size - 10), 200_000, 1]
    model = write(path, {bytes([i]) * key_size: rng.randbytes(it) for i, it in enumerate(sizes)})
    with DB.open(path, mmap=mmap, block_cache=make_cache()) as db:
        for _ in range(2):
            assert {name: db[name] for name in model} == dict(db.items(reverse=True)) == model
            assert db.get_many([name + b"." for name in model]) == [None] * len(model)
        db.compact()
        assert dict(db.items()) == model


def test_every_part_of_the_block_is_checked(path, mmap):
    write(path, {b"k": random.Random(0).randbytes(100_000)})
    table, size = only(path, "*.ldb"), 5 + 9 + 100_000 + 8 + 5
    for offset in [*range(16), 50_000, *range(size - 15, size)]:
        flip(table, offset, 0x01)
        with DB.open(path, read_only=True, mmap=mmap) as db:
            for read in (lambda: db[b"k"], lambda: list(db.values())):
                with pytest.raises(CorruptionError, match=table.name):
                    read()
        flip(table, offset, 0x01)
