"""refresh() reads only what has changed, and sees what a new opening would."""

import random
import shutil

import pytest

import minilsm
from minilsm import DB, CorruptionError

from support import engine
from support.disk import replace_reads
from support.stores import STRIDE, TINY, contents, fill, flip, key, noise, only, open_files
from support.windows import not_on_windows


@pytest.fixture
def bytes_read(monkeypatch):
    sizes = []

    def read(pread, fd, size, offset):
        data = pread(fd, size, offset)
        sizes.append(len(data))
        return data

    replace_reads(monkeypatch, read)
    return sizes


def test_it_reads_only_the_end_of_a_long_log(path, db, bytes_read):
    fill(db, 20_000)
    db.put(b"k", b"", sync=True)  # which ends a mapped log's burst
    with DB.open(path, read_only=True) as reader:
        assert sum(bytes_read) > 1_000_000
        for i in range(5):
            db.put(b"k", key(i))
            bytes_read.clear()
            reader.refresh()
            assert sum(bytes_read) < 140_000  # a few of the log's blocks
            assert reader.get(b"k") == key(i)


def test_it_reads_only_the_start_of_a_long_manifest(path, bytes_read):
    with DB.open(path, max_file_size=1024, block_size=256) as db:
        db.load((key(i) * 50, noise(100, i)) for i in range(600))
    assert only(path, "MANIFEST-*").stat().st_size > 40_000
    with DB.open(path, read_only=True) as reader:
        bytes_read.clear()
        reader.refresh()
        assert sum(bytes_read) < 5000


def test_a_flush_makes_it_look_only_at_the_new_table(disk):
    with DB.open(disk.root / "db", max_file_size=1024, block_size=256) as db:
        db.load((key(i), noise(100, i)) for i in range(2000))
        assert sum(level.files for level in db.stats().levels) > 100
        with DB.open(disk.root / "db", read_only=True) as reader:
            db.put(b"k", b"v")
            db.flush()
            disk.calls.clear()
            reader.refresh()
            assert disk.calls.count("stat") < 5
            assert reader.get(b"k") == b"v"


@pytest.mark.parametrize(
    "writer",
    ["minilsm", pytest.param("plyvel", marks=not_on_windows("has a plyvel that shares no file"))],
)
@pytest.mark.sweep
def test_it_agrees_with_the_writer_through_a_random_history(path, writer, request):
    def open_writer():
        if writer == "minilsm":
            return DB.open(path, **{**TINY, "write_buffer_size": 32_000})
        options = {"create_if_missing": True, "write_buffer_size": 65_536}
        return request.getfixturevalue("plyvel").DB(str(path), **options)

    rng, model, db = random.Random(1), {}, open_writer()
    with DB.open(path, read_only=True) as reader:
        for _ in range(300 // STRIDE):
            before, iterator = dict(model), None
            if writer == "minilsm" and rng.random() < 0.1:
                pairs = {key(rng.randrange(500)): rng.randbytes(100) for _ in range(400)}
                db.load(pairs)
                model |= pairs
            elif rng.random() < 0.02:
                db.close()
                db = open_writer()
            elif writer == "minilsm" and rng.random() < 0.2:
                iterator = db.snapshot(), reader.items()  # the first keeps the tables
            for _ in range(rng.choice([0, 1, 3, 60]) if iterator is None else 1):
                name = key(rng.randrange(500))
                model[name] = rng.randbytes(rng.choice([10, 300]))
                db.put(name, model[name])
            assert read_after_refresh(reader) == model
            assert iterator is None or read_or_stale(iterator[1]) in (before, None)
    db.close()


def read_or_stale(items):
    try:
        return dict(items)
    except minilsm.StaleError:
        return None


def read_after_refresh(reader):
    """A writer's background compaction may get in between."""
    while True:
        reader.refresh()
        if (found := read_or_stale(reader.items())) is not None:
            return found


def test_damage_in_the_new_part_of_the_log_is_reported(path, db):
    db.put(b"a", b"1")
    with DB.open(path, read_only=True) as reader:
        size = only(path, "*.log").stat().st_size
        db.put(b"b", b"2" * 100)
        db.put(b"c", b"3")
        flip(only(path, "*.log"), size + 50)
        with pytest.raises(CorruptionError):
            reader.refresh()
        flip(only(path, "*.log"), size + 50)
        reader.refresh()
        assert dict(reader) == contents(path) == {b"a": b"1", b"b": b"2" * 100, b"c": b"3"}


def test_it_goes_back_to_an_older_copy_of_the_same_database(path, tmp_path, db):
    db.put(b"k", b"old")
    shutil.copytree(path, tmp_path / "copy", ignore=shutil.ignore_patterns("LOCK"))
    db.put(b"k", b"new")
    with DB.open(path, read_only=True) as reader:
        engine.kill(db)
        shutil.copytree(tmp_path / "copy", path, dirs_exist_ok=True)
        reader.refresh()
        assert reader.get(b"k") == b"old"
    assert open_files(path) == []
