"""Dead bytes are found by their size, and reclaimed whenever the program gives the chance."""

import itertools
import random
import threading

import pytest

import minilsm
from minilsm import DB
from minilsm.base.expiry import ExpiringPrefixes
from minilsm.db.compaction.survey import Survey
from minilsm.db.version.manifest import read_manifest

from support import engine
from support.disk import count_reads
from support.stores import contents, disk_usage, eventually, fill, key, only_interpreted

BUFFER = 32 << 10
SMALL = {"write_buffer_size": BUFFER, "max_file_size": BUFFER // 2}


def test_a_polled_queue_gives_its_space_back(path):
    def poll():
        while not stop.wait(0.001):
            db.delete_range(prefix=b"0")
            db.get(key(0))

    stop = threading.Event()
    with DB.open(path, **SMALL) as db:
        fill(db, 2000, 500)
        with db.snapshot():  # so that the deletion itself can reclaim nothing
            db.delete_range(prefix=b"0")
            assert disk_usage(path) > 10 * BUFFER
            poller = threading.Thread(target=poll)
            poller.start()
        try:
            eventually(lambda: disk_usage(path) < 4 * BUFFER)
        finally:
            stop.set()
            poller.join()


def test_space_that_a_killed_run_left_comes_back_with_the_next(path, no_helper):
    db = DB.open(path, **SMALL)
    fill(db, 2000, 500)
    snapshot = db.snapshot()
    db.delete_range(prefix=b"0")
    engine.kill(db)
    snapshot.close()
    assert disk_usage(path) > 10 * BUFFER
    DB.open(path, **SMALL).close()
    assert disk_usage(path) < BUFFER and contents(path) == {}


@pytest.mark.parametrize("replacement", [None, b"small"])
def test_a_few_large_dead_values_are_found_among_many_small_ones(path, no_helper, replacement):
    rng, large = random.Random(0), [key(i) + b"+" for i in range(0, 5000, 250)]
    with DB.open(path, **SMALL) as db:
        fill(db, 5000, 10)
        db.update({name: rng.randbytes(100_000) for name in large})
        db.compact()
    with DB.open(path, **SMALL) as db:
        for name in large:
            db.delete(name) if replacement is None else db.put(name, replacement)
    assert disk_usage(path) < 300_000


@pytest.mark.sweep
def test_reloading_the_same_keys_keeps_under_two_copies(path, no_helper):
    rng = random.Random(0)
    for _ in range(12):
        with DB.open(path, **SMALL) as db:
            db.load((key(i), rng.randbytes(500)) for i in range(2000))
        assert disk_usage(path) < 2 * 2000 * 500


def test_brief_openings_do_not_each_survey(path, no_helper):
    with DB.open(path, **SMALL) as db:
        fill(db, 4000, 200)
    notes = set()
    for i in range(40):
        with DB.open(path, **SMALL) as db:
            db.put(key(i), b"")
        with DB.open(path, **SMALL) as db:
            notes.add(engine.versions(db).note.survey_sequence)
    assert len(notes) <= 2 and min(notes) > 4000
    assert minilsm.verify(path).problems == ()


def test_a_survey_after_a_kill_outlasts_the_next_kill(path, no_helper):
    db = DB.open(path, **SMALL)
    for start in range(0, 3000, 200):
        db.update((key(i % 1000), bytes(200)) for i in range(start, start + 200))
        engine.kill(db)
        db = DB.open(path, compression=None, **SMALL)
        recorded = read_manifest(engine.store(db).directory).note
        assert recorded.survey_sequence == engine.versions(db).note.survey_sequence
    db.close()
    assert recorded.survey_sequence > 0


def test_a_survey_samples_all_parts_of_a_large_table(path, no_helper):
    with DB.open(path, compression=None) as db:
        for count in (3000, 1000):  # the second table hides the first third of the first
            db.update((key(i), bytes(100)) for i in range(count))
            db.flush()
        view = engine.view(db)
        survey = Survey(
            view.version, view.tables, ExpiringPrefixes(), 64, engine.writer(db).tree.messages
        )
        assert survey.step(64)
    assert 14 <= sum(it.hidden_by is not None for it in survey.samples) <= 18


@only_interpreted
def test_an_opening_finishes_a_long_job_only_if_the_last_one_left_it(path, no_helper, monkeypatch):
    monkeypatch.setattr("minilsm.db.write.catch_up._OPENING_STEP", 1 << 15)
    db = DB.open(path, **SMALL)
    model = fill(db, 1000, 500)
    snapshot = db.snapshot()
    db.delete_range(key(100))
    engine.kill(db)
    compactions = []
    for _ in range(2):
        db = DB.open(path, **SMALL)
        compactions.append(db.stats().compactions)
        engine.kill(db)
    assert compactions[0] == 0 < compactions[1]
    assert contents(path) == {key(i): model[key(i)] for i in range(100)}
    snapshot.close()


def test_an_opening_that_finds_no_work_is_no_longer_behind(path, no_helper):
    db = DB.open(path)
    db["left"] = "open"
    engine.in_the_middle_of_a_write(db, lambda: engine.writer(db).tree.commit_note(True))
    engine.kill(db)
    with DB.open(path) as db:
        assert not engine.versions(db).note.behind


@pytest.mark.peers
@pytest.mark.parametrize("copies", [1, 2])
def test_a_survey_does_not_read_another_programs_large_values(
    path, no_helper, plyvel, monkeypatch, copies
):
    rng = random.Random(0)
    with plyvel.DB(str(path), create_if_missing=True) as theirs:
        for i in range(10):
            theirs.put(key(i), b"".join(rng.randbytes(1000) * copies for _ in range(100)))
        theirs.compact_range(start=b"", stop=b"z")
    sizes = count_reads(monkeypatch)
    with DB.open(path) as db:
        view = engine.view(db)
        survey = Survey(
            view.version, view.tables, ExpiringPrefixes(), 64, engine.writer(db).tree.messages
        )
        assert survey.step(64)
    assert {it.key for it in survey.samples} == set(map(key, range(10)))
    assert sum(sizes) < 50_000


def test_a_survey_reads_a_huge_block_once(disk):
    """The key is too long to be kept in the index."""
    with DB.open(disk.root / "db", **SMALL) as db:
        db.put(b"k" * 100_000, random.Random(0).randbytes(40 * BUFFER))
        disk.calls.clear()
    assert engine.versions(db).note.survey_sequence > 0
    assert disk.calls.count("pread") < 20


def test_a_snapshot_that_is_open_at_close_keeps_no_space(path, no_helper):
    with DB.open(path, **SMALL) as db:
        fill(db, 2000, 500)
        snapshot = db.snapshot()
        db.delete_range(prefix=b"0")
        assert snapshot.get(key(0)) and disk_usage(path) > 10 * BUFFER
    assert disk_usage(path) < BUFFER


@pytest.mark.sweep
def test_an_old_snapshot_keeps_only_what_it_can_see(path, no_helper):
    with DB.open(path, **SMALL) as db:
        seen = fill(db, 300, 500)
        with db.snapshot() as snapshot:
            for seed in (1, 2):
                fill(db, 1000, 2000, seed)
                db.delete_range(prefix=b"0")
                engine.finish_idle_work(db)
                assert disk_usage(path) < 10 * BUFFER
            assert dict(snapshot.items()) == seen


@pytest.mark.skipif(minilsm.COMPILED, reason="compiled methods cannot be replaced")
def test_close_ends_even_if_compacting_frees_nothing(path, no_helper, monkeypatch):
    def keep_the_deletion(job, name):
        assert next(asked) < 50_000
        return True

    asked = itertools.count()
    monkeypatch.setattr("minilsm.db.compaction.merge_job.MergeJob._may_be_below", keep_the_deletion)
    with DB.open(path, **SMALL) as db:
        for i in range(2000):
            db.delete(random.Random(i).randbytes(50))
    assert next(asked) > 4000
