"""What an opening reads, and what work it starts or leaves alone."""

import pytest

from minilsm import DB, fs

from support import engine
from support.sharers import share
from support.stores import contents, disk_usage, fill, key, noise, only


@pytest.fixture
def log_bytes_read(monkeypatch):
    def counted(file, offset, size):
        data = read(file, offset, size)
        sizes.append(len(data) * file.path.endswith(".log"))
        return data

    sizes, read = [], fs.ReadFile.read
    monkeypatch.setattr(fs.ReadFile, "read", counted)
    return sizes


@pytest.mark.parametrize("lock_files", ["kept", "removed"])
@pytest.mark.parametrize("count", [400, 4000], ids=["continued", "flushed"])
@pytest.mark.parametrize("options", [{}, {"shared": True}, {"shared": True, "read_only": True}])
def test_an_opening_replays_the_log_once(path, log_bytes_read, lock_files, count, options):
    with DB.open(path, shared=True) as db:
        model = fill(db, count, 100)
    size = only(path, "*.log").stat().st_size
    for file in path.glob("LOCK*") if lock_files == "removed" else ():
        file.unlink()
    log_bytes_read.clear()
    with DB.open(path, **options) as db:
        assert dict(db.items()) == model
        assert size <= sum(log_bytes_read) < 2 * size


@pytest.mark.parametrize("company", ["a reader", "a writer"])
def test_so_does_a_sharer_that_is_not_the_first(path, no_helper, log_bytes_read, company):
    with DB.open(path, shared=True) as db:
        model = fill(db, 400, 100)
        other = DB.open(path, shared=True, read_only=company == "a reader")
    size = only(path, "*.log").stat().st_size
    log_bytes_read.clear()
    with other, DB.open(path, shared=True) as db:
        assert dict(db.items()) == model
        assert size <= sum(log_bytes_read) < 2 * size


@pytest.mark.parametrize("end", [DB.close, engine.kill])
def test_a_write_between_the_dry_run_and_the_lock_is_kept(path, no_helper, monkeypatch, end):
    def let_another_in_first(*args):
        monkeypatch.setattr(fs, "take_lock", take_lock)
        other = DB.open(path)
        other.put(b"between", b"")
        end(other)
        return take_lock(*args)

    with DB.open(path) as db:
        db.put(b"before", b"")
    (path / "LOCK").unlink()
    take_lock = fs.take_lock
    monkeypatch.setattr(fs, "take_lock", let_another_in_first)
    with DB.open(path) as db:
        db.put(b"after", b"")
    assert list(contents(path)) == [b"after", b"before", b"between"]


@pytest.mark.parametrize("shared", [False, True])
def test_another_programs_database_is_compacted_only_after_a_write(path, plyvel, no_helper, shared):
    for run in range(4):  # each later opening turns the log into a table of level 0
        with plyvel.DB(str(path), create_if_missing=True) as theirs:
            for number in range(100):
                theirs.put(key(number), key(run))
    tables = set(path.glob("*.ldb"))
    for end in (engine.kill, DB.close, DB.close):
        db = DB.open(path, shared=shared)
        (
            db.setdefault(key(0)),
            db.pop("missing", None),
            db.update(),
            db.load([]),
        )  # which write nothing
        engine.finish_idle_work(db)
        end(db)
        assert tables <= set(path.glob("*.ldb"))
    with DB.open(path, shared=shared) as db:
        db.put(b"ours", b"")
        engine.finish_idle_work(db)
        assert not tables & set(path.glob("*.ldb"))


def test_brief_writers_catch_up_on_compactions_beside_a_read_only_sharer(path, no_helper):
    options = {"write_buffer_size": "128KiB", "max_file_size": "32KiB"}
    with share(path, **options) as db:
        db.load((key(n), noise(1000, n)) for n in range(2000))
    with share(path, read_only=True):
        for start in range(0, 2000, 100):
            db = share(path, **options)
            for number in range(start, start + 100):
                db.delete(key(number))
            engine.kill(db)
        assert disk_usage(path) < 500_000
