"""What other programs do to a database's files: backing them up, touching and replacing them."""

import os
import shutil
import subprocess

import pytest

from minilsm import DB, StaleError, fs

from support import engine
from support.peers import require
from support.stores import TINY, contents, eventually, fill, key, only, records_of


def ends_with_its_data(log):
    return log.read_bytes().endswith(records_of(log)[-1][-1:])


def burst(db, count=3000):
    for i in range(count):
        db.put(key(i), b"v" * 100)


def test_a_synced_write_changes_the_size_of_the_log(path, log_kind, no_helper):
    with DB.open(path) as db:
        for _ in range(3):
            burst(db)
            assert ends_with_its_data(only(path, "*.log")) == (log_kind == "plain")
            db.put(b"k", b"v", sync=True)
            assert ends_with_its_data(only(path, "*.log"))


def test_a_few_writes_change_the_size_of_the_log(path, db):
    sizes = set()
    for i in range(100):
        db.put(key(i), b"v")
        sizes.add(only(path, "*.log").stat().st_size)
    assert len(sizes) == 100


def test_a_burst_ends_when_the_writer_rests(path, log_kind):
    with DB.open(path) as db:
        burst(db)
        eventually(lambda: ends_with_its_data(only(path, "*.log")))


def test_a_burst_ends_when_the_writer_slows_down(path, no_helper, monkeypatch):
    with DB.open(path) as db:
        burst(db)
        monkeypatch.setattr("minilsm.fs.mapped_log._BURST_SECONDS", -1)
        burst(db, 1000)
        assert ends_with_its_data(only(path, "*.log"))


def test_a_log_that_is_left_behind_ends_with_its_data(path, log_kind, no_helper):
    with DB.open(path) as db:
        burst(db)
        old = only(path, "*.log")
        engine.switch_memtable(db)
        assert ends_with_its_data(old)


@pytest.mark.peers
def test_rsync_copies_what_a_killed_writer_synced(tmp_path, path, log_kind, no_helper):
    require("rsync", "rsync")
    db = DB.open(path)
    for value in (b"1", b"2", b"3"):
        burst(db)
        subprocess.run(["rsync", "-a", "--delete", f"{path}/", tmp_path / "backup"], check=True)
        db.put(b"synced", value, sync=True)
        subprocess.run(["rsync", "-a", "--delete", f"{path}/", tmp_path / "backup"], check=True)
        assert contents(tmp_path / "backup")[b"synced"] == value
    engine.kill(db)


def touch(file):
    os.utime(file, (1e9, 1e9))


def renumber(file):
    """As FUSE and overlay file systems do: the same bytes and time under another inode."""
    shutil.copy2(file, file.with_name("copy"))
    fs.remove(str(file))  # on Windows, nothing can be renamed over a file that is open
    file.with_name("copy").rename(file)


def written_by_minilsm(path, value, request):
    with DB.open(path, **TINY) as db:
        db.load((key(i), value * 50) for i in range(300))


def written_by_leveldb(path, value, request):
    with request.getfixturevalue("plyvel").DB(str(path), create_if_missing=True) as db:
        for i in range(300):
            db.put(key(i), value * 50)
        db.compact_range(start=b"", stop=b"z")


def written_without_a_text_log(path, value, request):
    written_by_leveldb(path, value, request)
    (path / "LOG").unlink()


WRITERS = [written_by_minilsm, written_by_leveldb, written_without_a_text_log]


@pytest.mark.parametrize("disturb", [touch, renumber])
@pytest.mark.parametrize("write", WRITERS)
def test_a_reader_goes_on_while_no_byte_has_changed(tmp_path, path, request, write, disturb):
    write(path, b"a", request)
    with DB.open(path, read_only=True, max_open_files=16) as reader:
        for _ in range(2):  # before the tables are opened, and after
            spared = write is written_without_a_text_log and disturb is touch
            for file in list(path.glob("*.ldb" if spared else "*")):
                disturb(file)
            assert set(reader.values()) == {b"a" * 50}
        reader.checkpoint(tmp_path / "copy")
    assert len(contents(tmp_path / "copy")) == 300


def test_a_reader_goes_on_after_touch_beside_a_writer(path):
    with DB.open(path) as db:
        model = fill(db, 100)
        db.flush()
        with DB.open(path, read_only=True) as reader:
            db.put(b"later", b"")
            db.flush()
            for file in path.iterdir():
                touch(file)
            assert dict(reader.items()) == model


@pytest.mark.parametrize("write", WRITERS)
def test_a_twin_that_is_copied_over_the_database_is_noticed(tmp_path, path, request, write):
    """Its files have the same names, sizes and keys, and keep their inodes."""
    write(path, b"a", request)
    write(tmp_path / "twin", b"b", request)
    for file in path.iterdir():
        touch(file)
    with DB.open(path, read_only=True) as reader:
        shutil.copytree(tmp_path / "twin", path, dirs_exist_ok=True)
        with pytest.raises(StaleError, match="replaced"):
            reader.get(key(0))
        reader.refresh()
        assert reader.get(key(0)) == b"b" * 50


@pytest.mark.parametrize("how", ["in place", "half-way, by renaming"])
def test_a_twin_is_noticed_while_the_old_manifest_is_still_there(tmp_path, path, request, how):
    twin = tmp_path / "twin"
    written_by_minilsm(path, b"a", request)
    written_by_minilsm(twin, b"b", request)
    DB.open(twin, compression="none").close()  # which gives its MANIFEST another name
    for file in path.iterdir():
        touch(file)
    with DB.open(path, read_only=True) as reader:
        if how == "in place":
            shutil.copytree(twin, path, dirs_exist_ok=True)
        else:
            for table in list(twin.glob("*.ldb")):
                table.replace(path / table.name)
        with pytest.raises(StaleError, match="replaced"):
            reader.get(key(0))


def test_a_touched_table_is_checked_against_the_manifest_once(disk, request):
    written_by_minilsm(disk.root / "db", b"a", request)
    with DB.open(disk.root / "db", read_only=True, max_open_files=16) as reader:
        openings = []
        for disturb in (id, id, touch, id):
            for file in disk.root.glob("db/*"):
                disturb(file)
            disk.calls.clear()
            assert len(list(reader)) == 300
            openings.append(disk.calls.count("open"))
    assert 0 < openings[1] == openings[3] < openings[2]


def test_a_short_burst_maps_little(path, no_helper):
    with DB.open(path) as db:
        burst(db, 10_000)
        db.put(b"k", b"v", sync=True)
        before = only(path, "*.log").stat().st_size
        burst(db, 600)
        assert only(path, "*.log").stat().st_size - before < 200_000
