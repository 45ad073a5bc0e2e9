"""No synced write is acknowledged into a database that is no longer at its path."""

import shutil

import pytest

import minilsm
from minilsm import DB, StorageError

from support.stores import all_files, eventually, run_script
from support.windows import not_on_windows

pytestmark = not_on_windows("an open database cannot be removed")


def remove(path, backup):
    shutil.rmtree(path)


def replace(path, backup):
    path.rename(path.with_name("old"))
    backup.rename(path)


def empty(path, backup):
    for file in path.iterdir():
        file.unlink()


def refill(path, backup):
    empty(path, backup)
    shutil.copytree(backup, path, dirs_exist_ok=True)


def swap_files_but_keep_the_locks(path, backup):
    for file in path.iterdir():
        if not file.name.startswith("LOCK"):
            shutil.copy(file, backup / "copy")
            (backup / "copy").replace(file)


def remove_the_locks_and_open(path, backup):
    for file in path.glob("LOCK*"):
        file.unlink()
    run_script("import sys, minilsm; minilsm.open(sys.argv[1], shared=True).close()", path)


EVENTS = [remove, replace, empty, refill, swap_files_but_keep_the_locks, remove_the_locks_and_open]


def data_files(path):
    return {name: it for name, it in all_files(path).items() if not name.endswith("LOCK.shared")}


def raises(call):
    try:
        call()
    except StorageError as error:
        assert "removed or replaced" in str(error)
        return True
    return False


@pytest.fixture(params=[False, True], ids=["unshared", "shared"])
def opened(request, path, tmp_path):
    db = DB.open(path, shared=request.param)
    db.put("first", "")
    db.checkpoint(tmp_path / "backup")
    yield db
    raises(db.close)


@pytest.mark.parametrize("event", EVENTS)
def test_a_synced_write_raises_at_once(no_helper, path, tmp_path, opened, event):
    event(path, tmp_path / "backup")
    before = data_files(path)
    assert raises(lambda: opened.put("k", "v", sync=True))
    assert raises(lambda: opened.put("k", "v")) and raises(opened.sync)
    assert raises(opened.close) == (event not in (remove, empty))
    assert data_files(path) == before


@pytest.mark.parametrize("event", EVENTS)
def test_other_writes_notice_soon_and_nothing_is_logged(path, tmp_path, opened, event, caplog):
    event(path, tmp_path / "backup")
    eventually(lambda: raises(lambda: opened.delete("k")))
    assert raises(lambda: opened.setdefault("new"))
    assert caplog.text == ""


@pytest.mark.parametrize("event", EVENTS)
def test_a_sharers_reads_notice_soon(path, tmp_path, event):
    with DB.open(path, shared=True) as db:
        db.put("first", "")
        db.checkpoint(tmp_path / "backup")
        reader = DB.open(path, shared=True, read_only=True)
    with reader:
        assert "first" in reader
        event(path, tmp_path / "backup")
        eventually(lambda: raises(lambda: reader.get("first")))


@pytest.mark.parametrize("shared", [False, True])
def test_a_symbolic_link_that_is_pointed_elsewhere_is_noticed(path, tmp_path, shared):
    DB.open(tmp_path / "blue").close(), DB.open(tmp_path / "green").close()
    path.symlink_to("blue")
    with DB.open(path, shared=shared) as db:
        path.unlink(), path.symlink_to("green")
        assert raises(lambda: db.put("k", "v", sync=True)) and raises(db.close)


def test_the_adapter_closes_a_scratch_database_that_is_gone(path):
    db = minilsm.plyvel.DB(str(path), create_if_missing=True)
    db.put(b"k", b"v")
    shutil.rmtree(path)
    db.close()
    assert db.closed and not path.exists()
