import copy
import json
import math
import os
import pickle
import random
from contextlib import nullcontext
from datetime import timedelta
from fractions import Fraction

import pytest

import minilsm
from minilsm import DB
from minilsm.db.compaction.step import Step

from support import engine
from support.disk import count_reads
from support.stores import contents, disk_usage, eventually, expiring, key, only_interpreted

SMALL = {"write_buffer_size": 16_000, "max_file_size": 8000, "block_size": 512}


def test_an_entry_lasts_until_its_deadline_and_no_longer(db, clock):
    sessions = db.namespace("s/", json, key_type=str, ttl=60)
    sessions["ada"] = {"admin": True}
    assert db["s/ada"] == b'<minilsm-expires 0001000060.000>{"admin": true}'
    clock.now += 59.999
    assert (sessions["ada"], sessions.time_left("ada")) == ({"admin": True}, 0.001)
    clock.now = 1_000_060
    assert (bool(sessions), len(sessions), sessions.approximate_count()) == (False, 0, 0)
    assert "ada" not in sessions.keys() and {"admin": True} not in sessions.values()
    assert ("ada", {"admin": True}) not in sessions.items()
    for read in (sessions.__getitem__, sessions.time_left, sessions.__delitem__):
        with pytest.raises(KeyError):
            read("ada")


@pytest.mark.parametrize(
    ("ttl", "left"),
    [
        (timedelta(minutes=2), 120),
        (Fraction(1, 2), 0.5),
        (1e-9, 0.001),
        (math.inf, math.inf),
        (10**400, math.inf),
        (timedelta.max, math.inf),
    ],
    ids=["timedelta", "fraction", "tiny", "inf", "huge int", "huge timedelta"],
)
def test_a_ttl_is_any_positive_duration(db, clock, ttl, left):
    db.namespace("a/", ttl=ttl)["k"] = "v"
    db.namespace("b/", ttl=5).put("k", "v", ttl=ttl)
    assert [db.namespace(it, ttl=1).time_left("k") for it in ("a/", "b/")] == [left, left]


@pytest.mark.parametrize("ttl", [0, -1, math.nan, -math.inf, timedelta(0), "60", True, [1]])
def test_any_other_ttl_is_refused(db, ttl):
    with pytest.raises((TypeError, ValueError), match="ttl must be"):
        db.namespace("s/", ttl=ttl)
    with pytest.raises((TypeError, ValueError), match="ttl must be"):
        db.namespace("s/", ttl=1).put("k", "v", ttl=ttl)
    assert not db


def test_a_duration_of_numpy_is_not_taken_for_seconds(db):
    with pytest.raises(TypeError, match="ttl must be"):
        db.namespace("s/", ttl=pytest.importorskip("numpy").timedelta64(5, "ns"))


def test_a_namespace_without_a_ttl_says_that_it_needs_one(db):
    plain = db.namespace("s/", json)
    for call in (lambda: plain.put("k", 1, ttl=5), lambda: plain.time_left("k")):
        with pytest.raises(ValueError, match="opened with a ttl"):
            call()
    db.namespace("s/", json, ttl=5)["k"] = 1
    with pytest.raises(json.JSONDecodeError, match="open the namespace with a ttl"):
        plain["k"]


@pytest.mark.parametrize(
    "value",
    [
        b"<minilsm-expires ",
        b"<minilsm-expires 0000000001.000",
        b"<minilsm-expires 0000000001.000]",
        b"<minilsm-expires 0000000001,000>",
        b"<minilsm-expires 000000000x.000>",
        b" " + expiring(b"", 1),
    ],
)
def test_a_value_with_nearly_a_header_never_expires(db, value):
    db["s/k"] = value
    sessions = db.namespace("s/", ttl=1)
    db.compact()
    assert (sessions["k"], sessions.time_left("k")) == (value, math.inf)


def test_only_a_handle_that_was_told_drops_entries(path, clock):
    with DB.open(path) as db:
        db.namespace("s/", ttl=1)["k"] = "v"
    clock.now += 2
    with DB.open(path) as db:
        db.compact()
        assert list(db) == [b"s/k"]
        db.namespace("s/", ttl=1)
        with db.snapshot():
            db.compact()
        assert not db


def test_a_copied_namespace_tells_its_own_handle(path, clock):
    with DB.open(path, shared=True) as db:
        sessions = db.namespace("s/", json, ttl=timedelta(seconds=1))
        for duplicate in (copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))):
            other = duplicate(sessions)
            other["k"] = 1
            clock.now += 1
            with other._db:
                other._db.compact()
            assert not db


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_drops_entries_too(path, clock):
    with DB.open(path, shared=True) as db:
        db.namespace("s/", ttl=1)["k"] = "v"
        clock.now += 1
        if os.fork() == 0:
            try:
                db.compact()
            finally:
                os._exit(0)
        os.wait()
        assert not db


def test_popitem_deletes_the_expired_entries_that_it_passes(db, clock):
    jobs = db.namespace("j/", key_type=int, ttl=1)
    jobs.update(dict.fromkeys(range(100), b"stale"))
    jobs.put(50, b"fresh", ttl=5)
    clock.now += 1
    assert (jobs.popitem(), len(db)) == ((50, b"fresh"), 49)
    with pytest.raises(KeyError):
        jobs.popitem()
    assert not db


def test_split_cuts_only_at_live_keys(db, clock):
    space = db.namespace("s/", key_type=int, ttl=1)
    for number in range(1000):
        space.put(number, b"v", ttl=math.inf if number % 100 == 50 else 1)
    clock.now += 1
    cuts = [start for start, _ in space.split(4)[1:]]
    assert len(cuts) == 3 and all(it in space for it in cuts)


@pytest.mark.parametrize("size", [200, 9000])
@pytest.mark.parametrize("shared", [False, True])
def test_a_program_that_keeps_writing_stays_within_the_bound(path, clock, no_helper, size, shared):
    rng, live, peak = random.Random(0), 200_000 // size, 0
    with DB.open(path, shared=shared, **SMALL) as db:
        sessions = db.namespace("s/", ttl=live)
        for number in range(12 * live):
            clock.now += 1
            sessions[rng.randbytes(8)] = rng.randbytes(size)
            peak = max(peak, disk_usage(path) if number % 10 == 0 else 0)
        assert len(sessions) == live
    live_bytes, buffers = live * (size + 50), 4 * SMALL["write_buffer_size"]
    assert peak < 3.5 * live_bytes + buffers and disk_usage(path) < 2 * live_bytes + buffers


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("reopen", [False, True])
def test_an_idle_database_frees_what_expires(path, clock, monkeypatch, shared, reopen):
    monkeypatch.setattr("minilsm.db.lifecycle.helper._POLL_SECONDS", 0.01)
    rng, db = random.Random(0), DB.open(path, shared=shared, **SMALL)
    sessions = db.namespace("s/", ttl=10)
    for ttl, count in ((10, 2000), (20, 500), (math.inf, 50)):
        for _ in range(count):
            sessions.put(rng.randbytes(10), rng.randbytes(300), ttl=ttl)
    db.compact()
    if reopen:
        db.close()
        db = DB.open(path, shared=shared, **SMALL)
        sessions = db.namespace("s/", ttl=10)
    with db:
        for live in (550, 50):
            # The helper's timing decides which bytes a survey samples. So this is the documented
            # bound, which allows for a survey's error, and not the size that the engine aims at.
            bound = 2 * live * 350 + 4 * SMALL["write_buffer_size"]
            assert db.approximate_size() > bound
            clock.now += 10
            eventually(lambda bound=bound: db.approximate_size() < bound)
            assert len(sessions) == live
        assert db.stats().filter_checks == 0  # a survey is not taken for a reader


def fill_with_sessions(path, **options):
    with DB.open(path, **SMALL, **options) as db:
        db.namespace("s/", ttl=10).load((key(it), key(it) * 200) for it in range(2000))
        db.compact()


def short_run(path, *prefixes, **options):
    with DB.open(path, **SMALL, **options) as db:
        for prefix in prefixes:
            db.namespace(prefix, ttl=10)
        db["other"] = ""


def test_a_short_run_surveys_only_if_that_is_due(path, clock, no_helper, monkeypatch):
    fill_with_sessions(path, compression=None)
    short_run(path, "s/")
    reads = count_reads(monkeypatch)
    short_run(path, "s/")
    assert sum(reads) < 30_000  # which is the MANIFEST
    clock.now += 10
    short_run(path)
    short_run(path, "t/")
    assert len(contents(path)) == 2001
    short_run(path, "s/")
    assert disk_usage(path) < 50_000


@pytest.mark.parametrize("size", [500, 40_000])
def test_owners_that_each_know_one_namespace_stay_within_the_bound(path, clock, no_helper, size):
    rng, count = random.Random(0), 40_000 // size
    for turn in range(60):
        clock.now += 1
        with DB.open(path, **SMALL) as db:
            own = db.namespace(f"{turn % 6}/", key_type=int, ttl=6)
            own.update({turn * count + it: rng.randbytes(size) for it in range(count)})
    assert disk_usage(path) < 2 * 6 * 44_000 + 4 * SMALL["write_buffer_size"]


def test_many_small_owners_share_one_allowance(path, clock, no_helper):
    rng, options = random.Random(0), {"write_buffer_size": 64_000, "max_file_size": 16_000}
    with DB.open(path, **options) as db:
        for owner in range(20):
            for number in range(50):
                own = db.namespace(f"{owner}/", ttl=1 if number % 10 else 100)
                own[key(number)] = rng.randbytes(1000)
        db.compact()
    clock.now += 1
    for owner in range(20):
        with DB.open(path, **options) as db:
            db.namespace(f"{owner}/", ttl=100)["k"] = "v"
    assert disk_usage(path) < 2 * 105_000 + 3 * 64_000  # of 1,050,000


def test_what_has_expired_for_another_owner_is_kept_and_causes_no_work(path, clock, no_helper):
    fill_with_sessions(path, compression=None)
    with DB.open(path, **SMALL) as db:
        db.namespace("t/", ttl=100).load((key(it), key(it) * 200) for it in range(200))
        clock.now += 10
        engine.finish_idle_work(db)
        assert not engine.scheduler(db).space.needs_survey(True)
        assert len(db) == 2200


@pytest.mark.parametrize("compression", [None, "snappy"])
def test_a_survey_reads_only_the_start_of_a_large_value(
    path, clock, no_helper, monkeypatch, compression
):
    with DB.open(path, compression=compression) as db:
        value = random.Random(0).randbytes(300_000).hex()
        db.namespace("s/", ttl=10).load((key(it), value + "x" * 600_000) for it in range(8))
    with DB.open(path) as db:
        db.namespace("s/", ttl=10)
        reads = count_reads(monkeypatch)
        clock.now += 10
        while engine.scheduler(db).compaction is None:
            assert engine.scheduler(db).start_and_commit(Step(1, is_idle=True))
        assert 0 < sum(reads) < 100_000


@pytest.mark.parametrize(
    "how",
    [
        "alone",
        "shared",
        "beside a sharer",
        "with 20 prefixes",
        "writing to 20 prefixes",
        "between runs that close",
        "between runs that close and have a ttl",
    ],
)
def test_short_runs_that_never_close_stay_within_the_bound(path, clock, no_helper, how):
    rng = random.Random(0)
    options = {**SMALL, "write_buffer_size": 40_000, "shared": "share" in how}
    with DB.open(path, **options) if how == "beside a sharer" else nullcontext():
        for _ in range(120):
            clock.now += 1
            db = DB.open(path, **options)
            if how == "with 20 prefixes":
                for number in range(19):
                    db.namespace(f"{number}/", ttl=5)
            else:
                for number in range(19 if how == "writing to 20 prefixes" else 1):
                    db.namespace(f"{number}/", ttl=5)["k"] = "v"
            db.namespace("b/", ttl=5)[rng.randbytes(8)] = rng.randbytes(3000)
            engine.kill(db)
            if "close" in how:
                with DB.open(path, **options) as other:
                    other.namespace("other/", ttl=5 if "ttl" in how else None).get("k")
        assert disk_usage(path) < 200_000  # of the 360,000 that were written


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_the_first_write_of_a_forked_child_catches_up(path, clock, no_helper):
    fill_with_sessions(path, compression=None)
    clock.now += 10
    with DB.open(path, shared=True, **SMALL) as db:
        sessions, before = db.namespace("s/", ttl=10), len(db)
        if os.fork() == 0:
            try:
                sessions["k"] = "v"
            finally:
                os._exit(0)
        os.wait()
        assert "k" in sessions and len(db) < before


def test_a_first_write_catches_up_although_the_opening_has_compacted(path, clock, no_helper):
    fill_with_sessions(path, compression=None)
    clock.now += 10
    while not (db := DB.open(path, **SMALL)).stats().compacted_bytes:
        db["other"] = ""  # the next opening makes a table of this, and the eighth merges them
        engine.kill(db)
    with db:
        db.namespace("s/", ttl=10)["k"] = "v"
        assert len(db) < 2000


def test_a_few_expired_entries_do_not_cause_a_survey_for_each_namespace(path, clock, no_helper):
    rng, options = random.Random(0), {"write_buffer_size": 64_000}
    with DB.open(path, **options) as db:
        for owner in range(100):
            own = db.namespace(f"{owner}/", ttl=100)
            for number in range(20):
                own.put(key(number), rng.randbytes(1000), ttl=100 if number % 7 else 1)
        db.compact()
    clock.now += 1
    with DB.open(path, **options) as db:
        edits = []  # a survey saves its result in an edit
        for owner in range(100):
            db.namespace(f"{owner}/", ttl=100)["k"] = "v"
            edits.append(engine.writer(db).tree.changes)
        assert edits[0] < edits[15] == edits[-1]


def test_a_17th_namespace_is_surveyed_although_an_earlier_run_surveyed_16(path, clock, no_helper):
    fill_with_sessions(path, compression=None)
    for seconds in (0, 0, 10):
        clock.now += seconds
        db = DB.open(path, **SMALL)
        first, *_ = [db.namespace(f"{number}/", ttl=100) for number in range(16)]
        first["k"] = "v"
        db.namespace("s/", ttl=10)["k"] = "v"
        engine.kill(db)
    assert len(contents(path)) < 2000


@pytest.fixture
def long_job_options(path, clock, no_helper, monkeypatch):
    """Make a database with more expired entries than a first write frees. Give its options."""
    monkeypatch.setattr("minilsm.db.write.catch_up._OPENING_STEP", 1 << 20)
    options = {"shared": True, "write_buffer_size": 1 << 18, "max_file_size": 1 << 21}
    db = DB.open(path, **options)
    db.namespace("s/", ttl=10).load((key(it), key(it) * 500) for it in range(4000))
    db.compact()
    db.close()
    clock.now += 10
    return options


@only_interpreted
@pytest.mark.parametrize("beside_a_sharer", [False, True])
@pytest.mark.parametrize("other_runs", [0, 1, 9])
def test_a_first_write_finishes_a_long_job_only_if_an_earlier_run_left_it(
    path, long_job_options, beside_a_sharer, other_runs
):
    options = long_job_options
    db = DB.open(path, **options)
    db["left"] = "open"
    compactions = []
    with DB.open(path, **options) if beside_a_sharer else nullcontext():
        for _ in range(2):
            for run in range(1 + other_runs):
                if run > 1:  # nine runs write enough tables for one of them to compact
                    db["other"] = ""
                engine.kill(db)
                db = DB.open(path, **options)
            before = db.stats().compactions
            db.namespace("s/", ttl=10)["k"] = "v"
            compactions.append(db.stats().compactions - before)
        db.close()
    assert compactions == [0, 1]


@only_interpreted
def test_a_run_does_not_take_its_own_unfinished_job_for_an_earlier_runs(path, long_job_options):
    with DB.open(path, **long_job_options) as db:
        for prefix in ("s/", "t/"):
            db.namespace(prefix, ttl=10)["k"] = "v"
        assert engine.scheduler(db).compaction is not None and db.stats().compactions == 0


def test_a_short_run_that_never_closes_surveys_only_if_that_is_due(
    path, clock, no_helper, monkeypatch
):
    fill_with_sessions(path, compression=None)
    for _ in range(4):
        db = DB.open(path, **SMALL)
        with monkeypatch.context() as patch:
            reads = count_reads(patch)
            db.namespace("s/", ttl=10)
            db.namespace("t/", ttl=10)["k"] = "v"
        engine.kill(db)
    assert not reads


def test_a_rewrite_that_drops_entries_and_yet_grows_does_not_end_the_surveys(
    path, clock, no_helper
):
    fill_with_sessions(path)
    with DB.open(path, **SMALL) as db:
        db.namespace("s/", ttl=20).update({key(it): key(it) * 200 for it in range(0, 2000, 3)})
        db.compact()
    with DB.open(path, compression=None, **SMALL) as db:
        db.namespace("s/", ttl=10)
        for _ in range(2):
            clock.now += 10
            engine.finish_idle_work(db)
        assert db.approximate_size() < 20_000


def test_surveys_go_on_after_the_clock_has_jumped_forward_and_back(path, clock, no_helper):
    fill_with_sessions(path, compression=None)
    with DB.open(path, **SMALL) as db:
        db.namespace("s/", ttl=10)
        clock.now += 10
        while engine.scheduler(db).compaction is None:
            engine.scheduler(db).start_and_commit(Step(1, is_idle=True))
        clock.now -= 10
        engine.finish_idle_work(db)
        assert len(db) == 2000
        clock.now += 10
        engine.finish_idle_work(db)
        assert db.approximate_size() < 20_000


def test_leveldb_opens_a_database_with_expired_entries(path, clock, plyvel):
    with DB.open(path) as db:
        sessions = db.namespace("s/", ttl=10)
        sessions.put("gone", "old", ttl=math.inf)
        db.compact()
        sessions.put("gone", "new", ttl=1)
        sessions["kept"] = "v"
        clock.now += 1
        db.flush()
    expected = {b"s/kept": expiring(b"v", clock.now + 9)}
    with plyvel.DB(str(path)) as theirs:
        assert dict(theirs.iterator()) == expected
        theirs.compact_range()
    assert (contents(path), minilsm.verify(path).problems) == (expected, ())
