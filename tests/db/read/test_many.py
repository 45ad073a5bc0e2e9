import errno
import itertools
import os
import sys
from types import SimpleNamespace

import pytest

from minilsm import DB, fs

from support.stores import fill, key, tables_by_level

pytestmark = pytest.mark.usefixtures("no_helper")


@pytest.fixture
def model(path):
    with DB.open(path, max_file_size=20_000) as db:
        filled = fill(db, 3000)
        db.compact()
    return filled


@pytest.fixture
def events(monkeypatch):
    """What is asked of the operating system, which claims to have nothing in memory."""
    if sys.platform != "linux":
        pytest.skip("the advice is given on Linux")
    found, pread = [], os.pread
    monkeypatch.setattr(fs.ReadFile, "is_in_memory", lambda *args: False)
    monkeypatch.setattr(os, "posix_fadvise", lambda *args: found.append(("advise", *args[:3])))
    monkeypatch.setattr(
        os, "pread", lambda f, n, at: found.append(("read", f, at, n)) or pread(f, n, at)
    )
    return found


def test_each_table_is_opened_once_with_more_runs_than_the_table_cache_holds(path):
    with DB.open(path, max_file_size=1024, write_buffer_size="256KiB", compression=None) as db:
        db.load((key(i), bytes(300)) for i in range(1400))
        db.compact()
        for run in range(7):
            db.update((key(i), bytes(300)) for i in range(run, 700, 70))
            db.flush()
        assert tables_by_level(db)[0] == 7
    with DB.open(path, read_only=True, max_open_files=16) as db:
        assert db.get_many(map(key, range(700))) == [bytes(300)] * 700
        stats = db.stats().table_cache
        assert stats.misses <= sum(tables_by_level(db))
        assert (stats.pinned_usage, stats.usage) == (0, 6)


def test_answers_come_in_the_order_asked(db):
    db.put(b"a", b"1")
    db.flush()
    db.put("b", b"")
    assert db.get_many(iter(["b", b"x", bytearray(b"a"), b"b"]), 0) == [b"", 0, b"1", b""]
    assert db.get_many([]) == []
    for wrong in ("ab", b"ab", [1]):
        with pytest.raises(TypeError):
            db.get_many(wrong)


def test_each_block_is_asked_for_and_then_read_once(path, model, events):
    with DB.open(path, block_cache_size=0) as db:
        assert len(db) == 3000  # opens the tables
        events.clear()
        assert db.get_many(model) == list(model.values())
    advised = [it[1:] for it in events if it[0] == "advise"]
    reads = [it[1:] for it in events[len(advised) :] if it[0] == "read"]
    assert len(events) - len(advised) == len(set(reads)) > 2 * len(advised)
    for fd, offset, size in reads:
        assert any(it == fd and at <= offset <= at + n - size for it, at, n in advised)


@pytest.mark.parametrize(("step", "requests"), [(1, 4), (4, 4), (5, 20)])
def test_blocks_that_lie_close_together_are_asked_for_as_one(path, events, step, requests):
    with DB.open(path, compression=None) as db:
        db.load((key(i), bytes(5000)) for i in range(100))
        db.get_many(map(key, range(0, 100, step)))
    sizes = [it[3] for it in events if it[0] == "advise"]
    assert len(sizes) == requests
    assert max(sizes) <= 128 << 10


@pytest.mark.skipif(sys.platform != "linux", reason="the advice is given on Linux")
@pytest.mark.parametrize("number", [errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS])
@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.sweep
def test_without_rwf_nowait_the_advice_is_given_only_if_the_disk_is_read(
    path, model, monkeypatch, number, on_disk
):
    def unsupported(*args):
        raise OSError(number, os.strerror(number))

    advice, sectors = [], itertools.count(0, 8)
    monkeypatch.setattr(os, "preadv", unsupported)
    monkeypatch.setattr(os, "posix_fadvise", lambda *args: advice.append(args))
    if on_disk:
        usage = lambda who: SimpleNamespace(ru_inblock=next(sectors), ru_majflt=0)  # noqa: E731
        monkeypatch.setattr("resource.getrusage", usage)
    with DB.open(path) as db:
        assert db.get_many(model) == list(model.values())
    assert bool(advice) == on_disk


@pytest.mark.parametrize("newest", ["memtable", "table"])
def test_no_block_is_asked_for_whose_keys_a_newer_source_has(path, events, newest):
    with DB.open(path, bloom_bits_per_key=0, compression=None) as db:
        db.load((key(i), bytes(5000)) for i in range(100))
        db.update((key(i), b"new") for i in range(3, 100))
        if newest == "table":
            db.flush()
        assert db.get_many(map(key, range(100))) == [bytes(5000)] * 3 + [b"new"] * 97
    assert 15_000 < sum(it[3] for it in events if it[0] == "advise") < 20_000


def test_blocks_in_memory_cost_no_advice(path, model, events, monkeypatch):
    monkeypatch.setattr(fs.ReadFile, "is_in_memory", lambda *args: True)
    with DB.open(path) as db:
        db.get_many(model)
        assert {it[0] for it in events} == {"read"}
        events.clear()
        db.get_many(model)
        assert events == []


def test_it_works_without_the_advice(path, model, monkeypatch):
    for name in ("posix_fadvise", "RWF_NOWAIT"):
        monkeypatch.delattr(os, name, raising=False)
    with DB.open(path, max_open_files=16) as db:
        assert db.get_many([*model, key(3000)]) == [*model.values(), None]


def test_a_transactions_get_many_also_reads_each_block_once(db):
    model = fill(db, 1000)
    db.compact()
    with db.transaction() as tx:
        assert tx.get_many(model, fill_cache=False) == list(model.values())
    assert db.stats().block_cache.misses < 100
