"""A large value is read only when it is returned, and is not copied needlessly."""

import random

import pytest

from minilsm import DB, CorruptionError
from minilsm.table.sizes import LARGE_BLOCK

from support.disk import count_reads, replace_reads
from support.plain_cache import PlainCache
from support.stores import flip, key, only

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


@pytest.fixture(params=[1, 2], ids=["raw", "compressed"])
def dataset(request, path):
    """Values of 50 KB, in several runs that overwrite and delete each other's."""
    rng, model = random.Random(0), {}
    with DB.open(path) as db:
        for numbers in (range(60), range(0, 60, 4), range(0, 60, 9)):
            for number in numbers:
                value = rng.randbytes(50_000 // request.param) * request.param
                db[key(number)] = model[key(number)] = value
            db.flush()
        for number in (7, 30):
            del db[key(number)], model[key(number)]
        assert db.stats().levels[0].files == 3
    return model


def test_keys_are_found_and_counted_without_reading_values(path, dataset, monkeypatch):
    sizes = count_reads(monkeypatch)
    with DB.open(path) as db, db.cursor() as cursor:
        sizes.clear()
        assert list(db.keys()) == list(db.keys(reverse=True))[::-1] == sorted(dataset)
        assert [key(i) for i in range(70) if key(i) in db] == sorted(dataset)
        assert (len(db), db.count(key(5), key(40))) == (58, 33)
        assert cursor.seek(key(6)) and cursor.next() and cursor.key() == key(8)
        del db[key(9)]
        with db.transaction() as tx:
            assert key(10) in tx and len(tx) == len(list(tx.keys())) == 57
        assert 0 < sum(sizes) < 20_000


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_reads_only_the_values_that_it_yields(path, dataset, monkeypatch, reverse):
    sizes = count_reads(monkeypatch)
    with DB.open(path) as db:
        found = list(db.values(key(10), key(15), reverse=reverse))
    assert found == [dataset[key(i)] for i in sorted(range(10, 15), reverse=reverse)]
    assert sum(it > 20_000 for it in sizes) == 5


def test_a_cursor_can_read_its_value_after_the_table_is_compacted_away(path, dataset):
    with DB.open(path) as db, db.cursor() as cursor:
        assert cursor.last() and cursor.prev()
        db.clear()
        db.compact()
        assert cursor.value() == dataset[key(58)]


@pytest.mark.parametrize("key_size", [511, 512, 513])
def test_a_long_key_stays_out_of_the_index(path, monkeypatch, key_size):
    """The index has a value's whole key only if the value is 16 times as long."""
    model = write(path, {bytes([i]) * key_size: random.Random(i).randbytes(8192) for i in range(9)})
    sizes = count_reads(monkeypatch)
    with DB.open(path) as db:
        assert list(db) == list(model)
        assert (sum(sizes) > 8192) == (key_size > 512)
        assert dict(db.items()) == model
