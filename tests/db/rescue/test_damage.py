"""Damage is reported, never served; and repair recovers the rest."""

import errno
import os
import random
import shutil

import pytest

import minilsm
from minilsm import DB, Comparator, CorruptionError, NotFoundError, UnsupportedError
from minilsm.table.bloom import FILTER_NAME

from support.blocks import meta_blocks
from support.disk import replace_reads
from support.stores import (
    contents,
    files,
    fill,
    flip,
    key,
    killed_copy,
    offsets,
    only,
)

OPTIONS = {"write_buffer_size": 4096, "max_file_size": 2048, "block_size": 512}


def layered(path):
    """Levels, overwrites and deletions. Returns the state."""
    with DB.open(path, **OPTIONS) as db:
        fill(db, 300)
        fill(db, 200, seed=1)
        for i in range(0, 300, 17):
            db.delete(key(i))
        db.flush()
        fill(db, 20, seed=2)
        return dict(db.items())


@pytest.mark.parametrize("part", range(4))
@pytest.mark.sweep
def test_a_flipped_byte_gives_the_right_data_or_an_error_and_repair_works(
    tmp_path, disk, plyvel, part, mmap
):
    original, path = tmp_path / "original", tmp_path / "db"
    model = layered(original)
    rng = random.Random(part)
    places = [
        (name, at) for name, data in sorted(files(original).items()) for at in range(len(data))
    ]
    small = [it for it in places if not it[0].endswith(".ldb")]
    assert len({name for name, _ in places}) > 6
    filters = {it.name: meta_blocks(it)[FILTER_NAME] for it in original.glob("*.ldb")}
    reported = 0
    for name, at in rng.sample(places, 170) + rng.sample(small, 80):
        shutil.copytree(original, path)
        flip(path / name, at, rng.choice([0x01, 0x80, 0xFF, rng.randint(1, 255)]))
        damaged, problems = False, minilsm.verify(path).problems
        try:
            with DB.open(path, read_only=True, mmap=mmap) as db:
                for it in map(key, rng.sample(range(300), 30)):
                    assert db.get(it) == model.get(it)
                assert dict(db.items()) == model, (name, at)
        except CorruptionError as error:
            damaged = True
            assert os.path.dirname(error.path) == str(path)
            assert "repair" in str(error)
        # minilsm reads a table's summary instead of LevelDB's filter, so only verify sees that.
        start, size = filters.get(name, (-5, 0))
        assert bool(problems) == (damaged or start <= at < start + size + 5), (name, at)
        reported += damaged

        report = minilsm.repair(path)
        repaired = contents(path)
        assert minilsm.verify(path).problems == ()
        if not name.endswith((".ldb", ".log")):
            assert repaired == model
        assert repaired == model or (path / "lost" / name).samefile(report.kept[0])
        assert len(repaired.items() ^ model.items()) < 40  # one block, or one write
        with plyvel.DB(str(path), paranoid_checks=True) as oracle:
            assert dict(oracle.iterator()) == repaired
        shutil.rmtree(path)
    assert reported > 200


@pytest.mark.parametrize("pattern", ["CURRENT", "MANIFEST-*", "*.ldb", "*.log"])
def test_a_missing_file_is_named_and_nothing_is_overwritten(path, pattern):
    with DB.open(path) as db:
        db.put(b"in a table", b"")
        db.flush()
        db.put(b"in the log", b"")
    lost = only(path, pattern)
    lost.unlink()
    before = files(path)
    with pytest.raises(CorruptionError, match=f"{lost.name}.*repair"):
        DB.open(path)
    assert files(path) == before
    (problem,) = minilsm.repair(path).problems
    assert lost.name in str(problem)
    assert len(contents(path)) == (1 if pattern.startswith("*") else 2)


def test_an_iterator_keeps_raising_rather_than_skip_a_damaged_block(path, mmap):
    with DB.open(path, compression=None) as db:
        fill(db, 500)
        db.flush()
    table = only(path, "*.ldb")
    flip(table, offsets(table, "block")[2] + 9)
    with DB.open(path, mmap=mmap) as db:
        for keys in (db.keys(), db.keys(reverse=True)):
            for _ in range(3):
                with pytest.raises(CorruptionError, match=f"offset {offsets(table, 'damage')[0]}"):
                    list(keys)
        with pytest.raises(CorruptionError):
            db.compact()
        assert db.get(key(0))
    assert table.exists()


def test_verify_lists_every_problem(path):
    layered(path)
    tables = sorted(path.glob("*.ldb"))
    flip(tables[0], 3)
    flip(tables[1], -1)
    tables[2].write_bytes(tables[3].read_bytes())
    tables[3].unlink()
    flip(only(path, "*.log"), 8)
    damaged = {it.path for it in minilsm.verify(path).problems}
    assert damaged == {str(it) for it in [*tables[:4], only(path, "*.log")]}


def test_verify_and_repair_see_keys_out_of_order(path):
    flipped = []
    comparator = Comparator(
        "fickle", lambda a, b: ((a > b) - (a < b)) * (-1 if a + b in flipped else 1)
    )
    with DB.open(path, comparator=comparator) as db:
        for name in (b"a", b"b", b"c", b"d"):
            db.put(name, b"")
        db.flush()
    flipped += [b"bc", b"cb"]
    assert "out of order" in minilsm.verify(path, comparator=comparator).problems[0].reason
    minilsm.repair(path, comparator=comparator)
    assert list(contents(path, comparator=comparator)) == [b"a", b"c", b"b", b"d"]


def test_repair_goes_by_sequence_not_by_file_number(path, no_helper):
    with DB.open(path, **OPTIONS) as db:
        rng = random.Random(0)
        for i in range(3000):
            db.put(key(rng.randrange(400)), key(i) * 5)
            if i % 5 == 0:
                db.delete(key(rng.randrange(400)))
        model = dict(db.items())
    only(path, "MANIFEST-*").unlink()
    minilsm.repair(path)
    assert contents(path) == model


@pytest.mark.parametrize("rolled_over", [False, True])
@pytest.mark.parametrize("lost", ["nothing", "CURRENT", "*.log"])
def test_repair_does_not_revive_what_an_obsolete_table_holds(path, lost, rolled_over):
    with DB.open(path) as db:
        db.put(b"k", b"deleted since")
        db.flush()
        table = only(path, "*.ldb")
        data = table.read_bytes()
        db.delete(b"k")
        db.compact()
    if rolled_over:
        DB.open(path).close()
    table.write_bytes(data)  # as if the process had died before removing it
    for file in path.glob(lost):
        file.unlink()
    minilsm.repair(path)
    assert contents(path) == {}


@pytest.mark.parametrize("how", ["cut off", "flipped"])
def test_a_manifest_that_lost_a_synced_edit_is_reported(tmp_path, path, how):
    db = DB.open(tmp_path / "live")
    for value in (b"old", b"new"):
        db.put(b"k", value)
        db.flush()
    killed_copy(db, tmp_path / "live", path)
    manifest = only(path, "MANIFEST-*")
    os.truncate(manifest, offsets(manifest, "edit")[-1]) if how == "cut off" else flip(manifest, -2)
    with pytest.raises(CorruptionError, match="MANIFEST"):
        DB.open(path)
    minilsm.repair(path)
    assert contents(path) == {b"k": b"new"}


def test_a_flip_at_the_end_of_a_log_does_not_quietly_cost_the_next_log(tmp_path, path, no_helper):
    with DB.open(tmp_path / "live", **OPTIONS) as db:
        db.put(b"first", b"v" * 5000)
        db.put(b"second", b"v", sync=True)
        shutil.copytree(tmp_path / "live", path)
    older, _ = sorted(path.glob("*.log"))
    flip(older, 100)
    with pytest.raises(CorruptionError, match=older.name):
        DB.open(path)
    minilsm.repair(path)
    assert contents(path) == {b"second": b"v"}


def test_repair_finds_blocks_without_an_index(path):
    with DB.open(path) as db:
        model = fill(db, 1000)
        db.flush()
    table = only(path, "*.ldb")
    os.truncate(table, offsets(table, "block")[-1] + 10)
    minilsm.repair(path)
    repaired = contents(path)
    assert repaired.items() < model.items()
    assert len(repaired) > 900


def test_repair_reads_around_a_bad_sector(path, monkeypatch):
    with DB.open(path, compression=None) as db:
        model = fill(db, 1000)
        db.flush()

    def pread(real, fd, size, offset):
        if offset <= 20_000 < offset + size and os.fstat(fd).st_ino == inode:
            raise OSError(errno.EIO, "Input/output error")
        return real(fd, size, offset)

    inode = only(path, "*.ldb").stat().st_ino
    with monkeypatch.context() as patch:
        replace_reads(patch, pread)
        assert "cannot read" in minilsm.repair(path).problems[0].reason
    assert 750 < len(contents(path).items() & model.items()) < 1000


@pytest.mark.parametrize("manifest", ["intact", "damaged", "lost"])
def test_repair_refuses_the_wrong_order(path, manifest):
    with DB.open(path, comparator=Comparator("backwards", lambda a, b: (a < b) - (a > b))) as db:
        fill(db, 10)
        db.flush() if manifest == "lost" else None
    if manifest == "damaged":
        flip(only(path, "MANIFEST-*"), 1)
    elif manifest == "lost":
        only(path, "MANIFEST-*").unlink()
    before = files(path)
    with pytest.raises(UnsupportedError, match="BytewiseComparator"):
        minilsm.repair(path)
    assert files(path) == before


def test_the_tools_respect_the_lock_and_other_peoples_directories(tmp_path, path, db):
    other = tmp_path / "logs"
    other.mkdir()
    for tool in (minilsm.repair, minilsm.destroy):
        with pytest.raises(minilsm.LockedError):
            tool(path)
    for tool in (minilsm.repair, minilsm.destroy, minilsm.verify):
        with pytest.raises(NotFoundError):
            tool(other)
    (other / "20240101.log").write_text("mine")
    for tool in (minilsm.repair, minilsm.destroy):
        with pytest.raises(NotFoundError):
            tool(other)
    assert files(other) == {"20240101.log": b"mine"}
    db.close()
    minilsm.destroy(path)
    assert not path.exists()


@pytest.mark.parametrize("links", [True, False])
def test_a_checkpoint_is_a_consistent_independent_copy(tmp_path, path, monkeypatch, links):
    def no_link(*args):
        raise OSError(errno.EXDEV, "another device")

    if not links:
        monkeypatch.setattr(os, "link", no_link)
    with DB.open(path, **OPTIONS) as db:
        fill(db, 500)
        db.delete(key(3))
        model = dict(db.items())
        db.checkpoint(tmp_path / "copy")
        assert any(it.stat().st_nlink > 1 for it in (tmp_path / "copy").iterdir()) == links
        fill(db, 500, seed=1)
        db.compact()
        with pytest.raises(minilsm.ExistsError):
            db.checkpoint(tmp_path / "copy")
    with DB.open(tmp_path / "copy") as copy:
        assert dict(copy.items()) == model
        copy.put(key(3), b"newer than its deletion")
        copy.compact()
        assert key(3) in copy
