"""Without write_buffer_size, the write buffer grows with the work. Here it is 2 to 32 KiB."""

import random
from itertools import pairwise

import pytest

import minilsm
from minilsm import DB, Comparator
from minilsm.db.compaction import buffer

from support import engine
from support.stores import contents, disk_usage, eventually, fill, key

pytestmark = pytest.mark.usefixtures("small_scale")
SMALLEST, LARGEST = 2 << 10, 32 << 10
PLAIN = Comparator("plain", lambda a, b: (a > b) - (a < b))


@pytest.fixture(autouse=True)
def whole_allowance():
    """The memtables of earlier tests may not have been collected yet."""
    buffer._grown.clear()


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


@pytest.mark.parametrize(
    "options", [{"write_buffer_size": SMALLEST}, {"shared": True}, {"comparator": PLAIN}]
)
def test_it_is_fixed_if_it_is_given_or_would_cost_too_much(path, no_helper, options):
    with DB.open(path, **options) as db:
        assert largest_memtable(db, 1500) < 1.5 * SMALLEST


@pytest.mark.parametrize("keys", [400, 1000])
def test_overwrites_do_not_make_it_outgrow_the_live_data(path, no_helper, monkeypatch, keys):
    monkeypatch.setattr("minilsm.db.options._LARGEST_BUFFER", 1 << 20)
    with DB.open(path) as db:
        live = keys * 206
        assert 0.1 * live < largest_memtable(db, 5000, keys) < 0.8 * live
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


def test_a_slow_writer_is_left_with_the_smallest(path, no_helper, monkeypatch):
    with DB.open(path) as db:
        largest_memtable(db, 1000)
        monkeypatch.setattr("minilsm.db.compaction.buffer._RESTING_SECONDS", 0.0)
        largest_memtable(db, 10)
        assert largest_memtable(db, 300) < 1.5 * SMALLEST


def test_open_iterators_cannot_keep_more_than_the_allowance(path, no_helper):
    with DB.open(path) as db:
        largest_memtable(db, 1000)
        cursors, memtables = [], set()
        for _ in range(40):
            cursors.append(db.cursor())
            memtables.add(engine.view(db).memtable)
            largest_memtable(db, 100)
        assert 3 * LARGEST < sum(it.size for it in memtables if it.size > 2 * SMALLEST)
        assert sum(it.size for it in memtables if it.size > 2 * SMALLEST) < 4.2 * LARGEST


@pytest.mark.parametrize("compression", ["snappy", "zlib"])
def test_an_opening_does_not_spend_a_slow_codec_on_a_grown_log(path, no_helper, compression):
    db = DB.open(path, compression=compression)
    largest_memtable(db, 1000)
    db.flush()
    db.update((key(i), bytes(200)) for i in range(80))
    engine.kill(db)
    with DB.open(path) as db:
        assert (db.stats().flushed_bytes > 80 * 200) == (compression == "zlib")


def test_a_long_compaction_can_be_replaced_by_short_ones(path, no_helper, monkeypatch):
    monkeypatch.setattr("minilsm.db.options._LARGEST_BUFFER", 4 * LARGEST)
    with DB.open(path, max_file_size=4096) as db:
        scheduler, writer, rng = engine.scheduler(db), engine.writer(db), random.Random(0)
        while scheduler.compaction is None or scheduler.compaction.plan.size() < 1_200_000:
            db.put(rng.randbytes(8), rng.randbytes(1000))
        writer.as_only_writer(scheduler.finish_flush)
        writer.as_only_writer(scheduler.abandon)
        model, written = dict(db.items()), [db.stats().compacted_bytes]
        while writer.as_only_writer(lambda: scheduler.finish_job(False, wants_short_job=True)):
            written.append(db.stats().compacted_bytes)
        assert max(b - a for a, b in pairwise(written)) < 600_000
        assert db.stats().levels[0].files < 8 and dict(db.items()) == model


def test_the_helper_notices_that_the_writers_rest(path, monkeypatch):
    releases = []
    monkeypatch.setattr("minilsm.fs.release_free_memory", lambda: releases.append(1))
    with DB.open(path) as db:
        largest_memtable(db, 1000)
        write_until_grown(db)
        eventually(lambda: db.stats().memtable_bytes < SMALLEST and releases)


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
