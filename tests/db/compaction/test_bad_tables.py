"""A table that cannot be read is kept out of compactions, and writing goes on."""

import errno
import os

import pytest

import minilsm
from minilsm import DB, CorruptionError, StorageError

from support.disk import replace_reads
from support.stores import TINY, contents, fill, flip, key, tables_by_level

pytestmark = pytest.mark.usefixtures("no_helper")


def flush_keys(db, prefix):
    for i in range(50):
        db.put(prefix + key(i), bytes(20))
    db.flush()


@pytest.fixture
def bad(path):
    """The oldest of three level-0 tables with the same keys."""
    with DB.open(path) as db:
        for _ in range(3):
            flush_keys(db, b"a")
    return min(path.glob("*.ldb"))


@pytest.mark.sweep
def test_writes_to_other_keys_go_on_for_good(path, bad, caplog):
    flip(bad, 10)
    for opening in (1, 2):
        with DB.open(path, **TINY) as db:
            model = fill(db, 2000, seed=opening)
            assert db.stats().damaged_tables == (str(bad),)
            assert all(db[name] == value for name, value in model.items())
            assert sum(tables_by_level(db)[2:]) > 0
        assert caplog.text.count(bad.name) == opening


def test_a_full_level0_refuses_with_the_file_and_the_remedy(path, bad):
    flip(bad, 10)
    with DB.open(path) as db:
        with pytest.raises(CorruptionError, match=f"{bad.name}.*level 0 is full.*repair"):
            for _ in range(20):
                flush_keys(db, b"a")
        assert (tables_by_level(db)[0], db.get(b"a" + key(1))) == (12, bytes(20))
        with pytest.raises(CorruptionError, match=bad.name):
            db.compact()
    minilsm.repair(path)
    with DB.open(path) as db:
        flush_keys(db, b"a")


def test_a_load_that_cannot_get_below_it_goes_into_level0(path, bad):
    flip(bad, 10)
    with DB.open(path, write_buffer_size="4KiB") as db:
        with pytest.raises(CorruptionError, match="level 0 is full"):
            for round_ in range(20):
                db.load((b"a" + key(i), key(round_)) for i in range(300))
                assert db[b"a" + key(1)] == key(round_)
        assert (tables_by_level(db)[0], db[b"a" + key(1)]) == (12, key(8))
        assert len(list(path.glob("*.ldb"))) == 12


@pytest.mark.sweep
def test_a_bad_table_deep_down_blocks_only_what_overlaps_it(path):
    with DB.open(path, **TINY) as db:
        fill(db, 300)
        db.compact()
    flip(bad := sorted(path.glob("*.ldb"))[5], 10)
    with DB.open(path, **TINY) as db:
        model = fill(db, 1500, seed=1) | fill(db, 1500, seed=2)
        assert db.stats().damaged_tables == (str(bad),)
        assert all(db[name] == value for name, value in model.items())


@pytest.mark.parametrize("error", [OSError(errno.EIO, "bad sector"), MemoryError()])
def test_a_bad_sector_or_a_lack_of_memory_is_tried_again(path, bad, monkeypatch, error):
    inode, failing = bad.stat().st_ino, True

    def pread(real, fd, size, offset):
        if failing and offset == 0 and os.fstat(fd).st_ino == inode:
            raise error
        return real(fd, size, offset)

    replace_reads(monkeypatch, pread)
    with DB.open(path) as db:
        refusals = []
        while tables_by_level(db)[0] < 12:
            try:
                flush_keys(db, b"a")
            except StorageError as refusal:
                refusals.append(refusal)
        assert (len(refusals), str(bad) in db.stats().damaged_tables) == (error.args != (), True)
        with pytest.raises(StorageError, match="level 0 is full"):
            db.put(b"k", b"v")
        failing = False
        db.put(b"k", b"v")
        assert (db.stats().damaged_tables, tables_by_level(db)[0]) == ((), 0)
    assert len(contents(path)) == 51
