import errno
import gc
import itertools
import os
import random
import threading
import tracemalloc
from functools import partial

import pytest

import minilsm
from minilsm import DB, ClosedError, Comparator, ReadOnlyError, StorageError
from minilsm.db.rescue.evidence import Evidence

from support import engine
from support.stores import TINY, contents, fill, key, only, python, tables_by_level


def shuffled(count, seed=0):
    rng = random.Random(seed)
    return [(key(i), rng.randbytes(20)) for i in rng.sample(range(count), count)]


def has_only_live_tables(db, path):
    db.close()
    with DB.open(path, read_only=True) as reader:
        return len(list(path.glob("*.ldb"))) == sum(tables_by_level(reader))


@pytest.mark.parametrize("count", [0, 1, 30, 3000])
@pytest.mark.parametrize("order", ["shuffled", "sorted", "sorted at first"])
@pytest.mark.sweep
def test_the_later_pair_wins_over_pairs_and_earlier_writes(path, count, order):
    pairs = shuffled(count)
    if order != "shuffled":
        pairs.sort()
    if order != "sorted":
        pairs += shuffled(count // 2, 1)
    with DB.open(path, **TINY) as db:
        before = fill(db, 500)
        snapshot = db.snapshot()
        assert db.load(iter(pairs)) == len(pairs)
        db.put(key(0), b"later")
        model = {**before, **dict(pairs), key(0): b"later"}
        assert (dict(db.items()), dict(snapshot.items())) == (model, before)
        assert has_only_live_tables(db, path)
    assert contents(path) == model
    assert minilsm.verify(path).problems == ()


@pytest.mark.parametrize("head_start_used_up", [False, True])
def test_pairs_are_newer_than_writes_made_during_the_load(path, head_start_used_up):
    def pairs():
        yield from shuffled(2000)
        db.put(key(5), b"meanwhile")
        db.delete(key(6))
        if head_start_used_up:  # a large load jumps as far ahead as this one
            db.load([(key(i), b"inner") for i in range(2000)])
        db.compact()
        seen.append(db.snapshot())
        yield b"last", b""

    seen = []
    with DB.open(path, **TINY) as db:
        db.load(pairs())
        model = {**dict(shuffled(2000)), b"last": b""}
        assert dict(db.items()) == model
        assert seen[0].get(key(7)) == (b"inner" if head_start_used_up else None)
        db.compact()
        assert dict(db.items()) == model
        assert has_only_live_tables(db, path)


@pytest.mark.sweep
def test_readers_see_all_of_a_load_or_none(path):
    def load():
        for round_ in range(1, 8):
            db.load((name, key(round_)) for name, _ in shuffled(600))

    with DB.open(path, **TINY) as db:
        thread = threading.Thread(target=load)
        thread.start()
        while thread.is_alive():
            assert len(set(db.get_many([key(0), key(300), key(599)]))) == 1
        assert set(db.values()) == {key(7)}


def test_sorted_input_is_written_once(disk):
    with DB.open(disk.root / "db", **TINY) as db:
        first = engine.versions(db).next_file_number
        db.load(sorted(shuffled(3000)))
        db.flush()
        numbers = [it.number for level in db.stats().levels for it in level.tables]
        assert numbers == list(range(first, first + len(numbers))) and len(numbers) > 50
        assert db.stats().write_amplification == 1


@pytest.mark.parametrize("bad", [(b"k", 5), (b"k",), KeyboardInterrupt])
def test_a_load_that_fails_leaves_nothing(path, bad):
    def pairs():
        yield from shuffled(2000)
        if bad is KeyboardInterrupt:
            raise bad
        yield bad

    with DB.open(path, **TINY) as db:
        with pytest.raises((TypeError, ValueError, KeyboardInterrupt)):
            db.load(pairs())
        assert (len(db), list(path.glob("*.ldb"))) == (0, [])


KILLED = """
import os, random, sys, minilsm
def pairs():
    yield from ((b"%d" % (i * 7919 % 5000), bytes(20)) for i in range(5000))
    os._exit(9)
db = minilsm.DB.open(sys.argv[1], write_buffer_size=2048)
db.put(b"before", b"")
db.load(pairs())
"""


def test_the_files_of_a_killed_load_go_at_the_next_opening(path):
    assert python("-c", KILLED, path).returncode == 9
    assert len(list(path.glob("*.ldb"))) > 3
    db = DB.open(path)
    assert dict(db.items()) == {b"before": b""}
    assert has_only_live_tables(db, path)


def test_it_takes_mappings_and_reports_progress(tmp_path):
    backwards = Comparator("backwards", lambda a, b: (a < b) - (a > b))
    model, told = dict(shuffled(1000)), []
    with DB.open(tmp_path / "a", **TINY) as a:
        with DB.open(tmp_path / "b", comparator=backwards, **TINY) as b:
            a.load(model, progress=lambda *it: told.append(it))
            assert b.load(a) == 1000
            assert list(b.items()) == sorted(model.items(), reverse=True)
    assert told == sorted(told) and len(told) > 2 and told[-1] == (1000, 1000)
    with pytest.raises(ClosedError):
        a.load({})
    with DB.open(tmp_path / "a", read_only=True) as a, pytest.raises(ReadOnlyError):
        a.load({})


def test_leveldb_reads_what_was_loaded(path, plyvel):
    with DB.open(path, **TINY) as db:
        model = {**fill(db, 4000), **dict(shuffled(3000))}
        db.load(shuffled(3000))
    with plyvel.DB(str(path), paranoid_checks=True) as peer:
        peer.put(key(1), b"theirs")
        peer.compact_range()
        assert dict(peer.iterator()) == {**model, key(1): b"theirs"}


@pytest.mark.sweep
def test_a_huge_batch_goes_past_the_log_and_keeps_its_order(path):
    count = 140_000
    with DB.open(path) as db:
        db.put(b"old", b"")
        with db.write_batch() as batch:
            batch.put(b"gone", b"")
            for i in range(count):
                batch.put(key(i % 100_000), key(i))
            batch.delete(b"gone")
            batch.delete(b"old")
        assert db.stats().memtable_bytes == 0
        assert db.get_many([b"old", b"gone", key(1), key(50_000)]) == [
            None,
            None,
            key(100_001),
            key(50_000),
        ]


def test_no_reference_cycle_keeps_a_table_on_the_disk(path, no_helper):
    gc.disable()
    try:
        with DB.open(path, **TINY) as db:
            db.load(shuffled(2000), progress=lambda *_: None)
            db.split(50), db.get_many([key(1), key(900)]), db.count(), db.popitem()
            assert key(5) in db.keys()
            db.delete_range(stop=key(1000))
            db.compact()
            assert len(list(path.glob("*.ldb"))) == sum(tables_by_level(db))
    finally:
        gc.enable()


def test_a_reader_sees_no_put_without_the_load_before_it(disk):
    def overtake(
        point, looks, name
    ):  # once the reader has the MANIFEST, and is about to read the log
        if name == "fstat" and next(looks) == point:
            disk.before = lambda name: None
            db.load({b"a": key(point)})
            db.put(b"b", key(point))

    with DB.open(disk.root / "db") as db:
        for point in range(8):
            db.compact()  # or a load would compact tables away under the reader
            db.load({b"a": b"", b"b": b""})
            disk.before = partial(overtake, point, itertools.count())
            found = contents(db.path)
            assert found[b"b"] <= found[b"a"]
            disk.before = lambda name: None
            db.load({b"a": b"", b"b": b""})
            disk.before = partial(overtake, point, itertools.count())
            assert minilsm.verify(db.path).problems == ()
            disk.before = lambda name: None


def test_repair_does_not_commit_a_killed_load(path):
    with DB.open(path) as db:
        db.load({b"doomed": b""})
    doomed = only(path, "*.ldb")
    python("-c", KILLED, path)
    doomed.unlink()
    assert "did not finish" in str(minilsm.repair(path).problems[-1])
    assert contents(path) == {b"before": b""}


def test_a_load_that_fills_the_disk_gives_the_space_back(disk):
    def fill_up(name):
        if name == "write" and next(writes) >= point:
            raise OSError(errno.ENOSPC, "No space left on device")

    for point in itertools.count():
        path = disk.root / str(point)
        DB.open(path).close()
        with DB.open(path, write_buffer_size=1024) as db:
            writes, disk.before = itertools.count(), fill_up
            try:
                db.load(shuffled(300))
                break
            except StorageError:
                assert list(path.glob("*.ldb")) == []
            finally:
                disk.before = lambda name: None
    assert point > 6


@pytest.mark.parametrize("prefix", [b"", b"z"], ids=["overlapping", "apart"])
def test_loads_do_not_keep_a_compaction_from_ending(path, no_helper, prefix):
    def load_more(done, total):
        steps.append(done)
        assert len(steps) < 60
        more = {prefix + key(i): key(len(steps)) * 150 for i in range(80)}
        db.load(more), model.update(more)

    rng, steps = random.Random(0), []
    model = {key(i): rng.randbytes(5000) for i in range(600)}
    with DB.open(path, write_buffer_size="64KiB") as db:
        db.load(model)
        db.compact(key(0), key(600), progress=load_more)
        assert len(steps) > 1 and dict(db.items()) == model
    assert minilsm.verify(path).problems == ()


def test_an_empty_load_makes_earlier_writes_durable_too(disk, tmp_path):
    with DB.open(disk.root / "db") as db:
        db.put(b"before", b"")
        db.load([])
        disk.cut_power(tmp_path / "cut", "dropped", random.Random(0))
    assert contents(tmp_path / "cut/db") == {b"before": b""}


def test_a_loads_memory_and_spare_tables_do_not_grow_with_many_large_values(path):
    size, order = 1 << 17, random.Random(0).sample(range(100), 100)
    with DB.open(path, write_buffer_size="16KiB") as db:
        tracemalloc.start()
        db.load((key(it % 90), bytes([it]) * size) for it in order)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 25 * size
        assert dict(db.items()) == {key(it % 90): bytes([it]) * size for it in order}
        assert has_only_live_tables(db, path)


@pytest.mark.parametrize("read", [partial(minilsm.read_items, salvage=True), minilsm.history])
def test_salvage_says_when_a_load_may_have_passed_it(db, path, monkeypatch, read):
    def evidence_then_load(*args):
        found = Evidence(*args)
        db.load({b"k": b"2"})
        return found

    db.load({b"k": b"1"})
    problems = []
    list(read(path, on_damage=problems.append))
    assert problems == []
    monkeypatch.setattr("minilsm.db.rescue.any_order.Evidence", evidence_then_load)
    list(read(path, on_damage=problems.append))
    assert "read again" in problems[-1].reason


def test_salvage_takes_no_new_file_of_a_live_writer_for_a_stray(db, path, monkeypatch):
    def flush_after_listing(folder):
        names = list_dir(folder)
        monkeypatch.setattr(minilsm.fs, "list_dir", list_dir)
        db.put(b"k", b"v"), db.flush()
        return names

    list_dir = minilsm.fs.list_dir
    monkeypatch.setattr(minilsm.fs, "list_dir", flush_after_listing)
    assert Evidence(engine.store(db).directory, None).lookalikes == []


FORKS = """
import os, random, sys, minilsm
def pairs():
    for i in range(600):
        if i == 400:
            if not (child := os.fork()):
                sys.exit(0)
            os.waitpid(child, 0)
        yield b"%06d" % i, random.Random(i).randbytes(20)
db = minilsm.open(sys.argv[1], write_buffer_size=2048, max_file_size=1024)
print(db.load(pairs()), db.count())
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_that_exits_leaves_its_parents_load_alone(path):
    assert python("-c", FORKS, path).stdout.split() == [b"600", b"600"]
