"""Costs that must not grow with the history, counted in comparisons, blocks and bytes."""

import random

import pytest

from minilsm import COMPILED, DB, Comparator

from support import engine
from support.stores import TINY, disk_usage, files, fill, key

pytestmark = pytest.mark.usefixtures("no_helper")


class Counting:
    def __init__(self):
        self.count = 0
        self.comparator = Comparator("counting", self.compare)

    def compare(self, a, b):
        self.count += 1
        return (a > b) - (a < b)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("flushed", [False, True])
@pytest.mark.sweep
def test_popping_a_queue_does_not_walk_past_what_was_popped(tmp_path, reverse, flushed):
    def comparisons_per_pop(count):
        counting = Counting()
        with DB.open(tmp_path / str(count), comparator=counting.comparator) as db:
            for i in range(count):
                db.put(key(i), b"")
            if flushed:
                db.flush()
            counting.count = 0
            for i in range(count):
                first = next(db.keys(reverse=reverse))
                assert first == key(count - 1 - i if reverse else i)
                db.delete(first)
        return counting.count / count

    assert comparisons_per_pop(2000) < 2 * comparisons_per_pop(200)


def test_a_queue_with_two_priorities_does_not_slow_down(tmp_path):
    def comparisons_per_pop(popped):
        counting = Counting()
        with DB.open(tmp_path / str(popped), comparator=counting.comparator) as db:
            db.update((b"0/" + key(i), b"urgent") for i in range(20))
            db.update((b"1/" + key(i), b"ordinary") for i in range(popped + 100))
            for _ in range(popped):
                db.popitem()
            counting.count = 0
            for i in range(100, 150):
                db.put(b"0/" + key(i), b"urgent")
                assert [db.popitem()[1] for _ in range(2)] == [b"urgent", b"ordinary"]
        return counting.count

    assert comparisons_per_pop(3000) < 2 * comparisons_per_pop(300)


def test_a_pop_costs_about_the_same_however_many_queues_there_are(tmp_path):
    def comparisons_per_pop(queues):
        counting = Counting()
        with DB.open(tmp_path / str(queues), comparator=counting.comparator) as db:
            db.update((key(q) + key(i), b"") for q in range(queues) for i in range(102))
            for q in range(queues):
                db.delete_range(key(q), key(q) + key(100))
            for i in (100, 101):
                counting.count = 0
                for q in range(queues):
                    assert next(db.keys(key(q), key(q + 1))) == key(q) + key(i)
                    db.delete(key(q) + key(i))
        return counting.count / queues

    assert comparisons_per_pop(100) < 2 * comparisons_per_pop(5)


@pytest.mark.parametrize("custom_order", [False, True])
def test_queues_agree_with_a_dict_across_flushes_loads_and_snapshots(path, custom_order):
    options = {"comparator": Counting().comparator} if custom_order else {}
    rng, snapshots = random.Random(0), []
    with DB.open(path, write_buffer_size="16KiB", **options) as db:
        model = {key(q) + key(i): b"" for q in range(4) for i in range(250)}
        db.update(model)
        for _ in range(900):
            q, reverse, chance = rng.randrange(4), rng.random() < 0.3, rng.random()
            names = [key(q) + key(rng.randrange(250)) for _ in range(2)]
            if chance < 0.1:
                db[names[0]] = model[names[0]] = b""
            elif chance < 0.11:
                db.load((it, bytes(20_000)) for it in names)
                model.update(dict.fromkeys(names))
            elif chance < 0.13:
                snapshots = [*snapshots[-2:], (db.snapshot(), set(model))]
            for source, keys in [*snapshots[:1], (db, model)]:
                end = (max if reverse else min)((it for it in keys if it[:6] == key(q)), default=0)
                assert next(source.keys(key(q), key(q + 1), reverse=reverse), 0) == end
            if end:
                del db[end], model[end]
        assert list(db) == sorted(model)


def test_refilling_a_dead_range_does_not_cut_it_into_ever_more_pieces(db):
    db.update((key(100 * i), b"") for i in range(40))
    db.clear()
    assert (list(db), engine.dead_ranges(db)) == ([], 1)
    db.update((key(i), b"") for i in range(3000))
    assert len(list(db.keys(key(0)))) == 3000
    assert engine.dead_ranges(db) < 300


def test_a_put_into_a_dead_range_is_seen(db):
    for i in range(100):
        db.put(key(i), b"")
    for i in range(99):
        db.delete(key(i))
    before = db.snapshot()
    assert list(db) == [key(99)]
    for i in (50, 20, 70):
        db.put(key(i), b"")
    assert list(db) == list(reversed(db))[::-1] == [key(20), key(50), key(70), key(99)]
    assert list(before) == [key(99)]


def test_a_snapshot_finds_its_version_of_a_hot_key_by_bisection(db):
    class Counted(list):
        reads = 0

        def __getitem__(self, index):
            Counted.reads += 1
            return super().__getitem__(index)

    db.put(b"hot", b"old")
    snapshot = db.snapshot()
    for _ in range(20_000):
        db.put(b"hot", b"")
    memtable = engine.view(db).memtable
    assert (snapshot.get(b"hot"), list(snapshot.values())) == (b"old", [b"old"])
    assert memtable._older == {}, "it has indexed writes that it cannot see"
    memtable.index()
    if COMPILED:
        pytest.skip("compiled code reads a list without asking it")
    memtable._older[b"hot"] = Counted(memtable._older[b"hot"])
    assert (snapshot.get(b"hot"), list(snapshot.values())) == (b"old", [b"old"])
    assert 20 < Counted.reads < 80


def test_a_long_log_is_replayed_once(path):
    with DB.open(path) as db:
        model = fill(db, 5000)
    DB.open(path).close()
    settled = files(path)
    with DB.open(path) as db:
        assert (db.stats().memtable_bytes, dict(db.items())) == (0, model)
    assert files(path) == settled


@pytest.mark.sweep
def test_rewriting_and_dead_space_stay_bounded(path):
    rng = random.Random(0)
    with DB.open(path, write_buffer_size=8192, max_file_size=4096, compression=None) as db:
        for _ in range(20_000):  # 300 write buffers, as 10M entries are by default
            db.put(key(rng.randrange(20_000)), bytes(100))
        assert db.stats().write_amplification < 6
        size = disk_usage(path)
        db.compact()
        assert size < 1.6 * disk_usage(path)


def test_a_fill_in_key_order_is_not_rewritten(path):
    with DB.open(path, **TINY) as db:
        for i in range(3000):
            db.put(key(i), random.Random(i).randbytes(40))
        assert db.stats().write_amplification < 1.1
