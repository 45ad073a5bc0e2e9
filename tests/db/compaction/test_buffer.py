"""Without write_buffer_size, the write buffer grows with the work. Here it is 2 to 32 KiB."""

import random

import pytest

import minilsm
from minilsm import DB

from support import engine
from support.stores import contents, disk_usage, eventually, fill, key

pytestmark = pytest.mark.usefixtures("small_scale")
SMALLEST, LARGEST = 2 << 10, 32 << 10


def largest_memtable(db, count, keys=None):
    """Put `count` values of 200 bytes, and return the largest size that a memtable had."""
    rng, largest = random.Random(0), 0
    for _ in range(count):
        db.put(key(rng.randrange(keys or 10**6)), rng.randbytes(200))
        largest = max(largest, engine.view(db).memtable.size)
    return largest


def write_until_grown(db):
    rng = random.Random(1)
    while engine.view(db).memtable.size < 4 * SMALLEST:
        db.put(rng.randbytes(8), rng.randbytes(200))


def test_it_grows_with_the_database_up_to_its_limit(path, no_helper):
    with DB.open(path) as db:
        assert largest_memtable(db, 30) < 2 * SMALLEST
        assert LARGEST <= largest_memtable(db, 2000) < LARGEST + SMALLEST


@pytest.mark.parametrize("options", [{"write_buffer_size": SMALLEST}, {"shared": True}])
def test_it_is_fixed_if_it_is_given_or_the_database_is_shared(path, no_helper, options):
    with DB.open(path, **options) as db:
        assert largest_memtable(db, 1500) < 1.5 * SMALLEST


@pytest.mark.parametrize("keys", [400, 1000])
def test_overwrites_do_not_make_it_outgrow_the_live_data(path, no_helper, monkeypatch, keys):
    monkeypatch.setattr("minilsm.db.options._LARGEST_BUFFER", 1 << 20)
    with DB.open(path) as db:
        live = keys * 206
        assert 0.1 * live < largest_memtable(db, 5000, keys) < 0.7 * live
    assert disk_usage(path) <= 2 * live + 3 * SMALLEST


@pytest.mark.parametrize("ending", ["rest", "close"])
def test_a_grown_memtable_is_flushed_when_the_writes_end(path, no_helper, ending):
    with DB.open(path) as db:
        largest_memtable(db, 1000)
        write_until_grown(db)
        model = dict(db.items())
        if ending == "rest":
            engine.finish_idle_work(db)
            assert db.stats().memtable_bytes == 0
    assert sum(it.stat().st_size for it in path.glob("*.log")) == 0
    assert contents(path) == model


def test_the_helper_notices_that_the_writers_rest(path):
    with DB.open(path) as db:
        largest_memtable(db, 1000)
        write_until_grown(db)
        eventually(lambda: db.stats().memtable_bytes < SMALLEST)


def test_the_databases_of_a_process_share_one_allowance(tmp_path, no_helper):
    dbs, rng, most = [DB.open(tmp_path / str(i)) for i in range(12)], random.Random(0), 0
    for db in dbs:
        db.load((key(i), rng.randbytes(1000)) for i in range(150))
    for _ in range(200):
        for db in dbs:
            db.put(rng.randbytes(8), bytes(200))
        most = max(most, sum(engine.view(it).memtable.size for it in dbs))
    for db in dbs[1:]:
        db.close()
    with dbs[0] as db:
        assert 2 * LARGEST < most < 4.5 * LARGEST
        assert largest_memtable(db, 400) >= LARGEST


@pytest.mark.parametrize("first", [{}, {"write_buffer_size": SMALLEST}])
def test_a_database_can_change_between_a_fixed_and_a_growing_buffer(path, no_helper, first):
    second = {} if first else {"write_buffer_size": SMALLEST}
    for seed, options in enumerate([first, second, first]):
        db = DB.open(path, **options)
        model = fill(db, 1500, 200, seed)
        engine.kill(db)
    with DB.open(path) as db:
        engine.finish_idle_work(db)
        assert dict(db.items()) == model
    assert disk_usage(path) < 2 * 1500 * 206
    assert minilsm.verify(path).problems == ()
