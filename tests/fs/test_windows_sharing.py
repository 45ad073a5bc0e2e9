"""On Windows, neither a reader nor a program that holds a file for a moment breaks a writer."""

import ctypes
import errno
import itertools
import os
import stat
import subprocess
import sys
import types
from contextlib import ExitStack, suppress

import pytest

import minilsm
from minilsm import DB, StorageError, destroy, fs, repair
from minilsm.base.keys import Order
from minilsm.db.filenames import Directory
from minilsm.db.tree.version_set import install_version
from minilsm.db.version.note import Note
from minilsm.db.version.version import Version

from support.stores import all_files, cli, contents, only, open_files, python
from support.windows import SHARE_NOTHING, WRITE, held, only_on_windows

pytestmark = only_on_windows

DATA = {b"in a table": b"1", b"in the log": b"2"}
FILES = ["CURRENT", "LOCK", "MANIFEST-*", "*.log", "*.ldb"]
SHARING = "minilsm.fs.sharing_windows"


def create(path):
    with DB.open(path) as db:
        db.put(b"in a table", b"1")
        db.compact()
        db.put(b"in the log", b"2")


@pytest.fixture(autouse=True)
def database(path):
    create(path)


def rewrite(path):
    with DB.open(path) as db:
        db.update(DATA)
        db.compact()


def on_each_pause(monkeypatch, action):
    monkeypatch.setattr(f"{SHARING}.block", lambda seconds: action())


@pytest.mark.parametrize("action", [rewrite, repair, destroy])
def test_a_reader_keeps_no_table_from_being_removed(path, mmap, action, caplog):
    table = only(path, "*.ldb")
    with DB.open(path, read_only=True, mmap=mmap) as reader, reader.snapshot() as snapshot:
        action(path)
        assert not table.exists()
        rewrite(path)  # after destroy, this uses the same names again
        assert dict(snapshot.items()) == DATA
        assert minilsm.verify(path).problems == ()
        assert dict(minilsm.read_items(path, salvage=True)) == DATA
    assert (contents(path), caplog.messages) == (DATA, [])
    assert list(path.glob("*.unlinked")) == []


@pytest.mark.parametrize("action", [rewrite, repair, destroy])
@pytest.mark.parametrize("sharing", [{}, {"sharing": SHARE_NOTHING}], ids=["shared", "unshared"])
@pytest.mark.parametrize("name", FILES)
def test_a_file_that_is_held_briefly_is_waited_for(
    path, monkeypatch, caplog, name, sharing, action
):
    with held(only(path, name), **sharing) as let_go:
        on_each_pause(monkeypatch, let_go)
        action(path)
    assert caplog.messages == []
    assert not path.exists() if action is destroy else contents(path) == DATA


@pytest.mark.parametrize("name", FILES)
def test_destroy_removes_nothing_if_one_file_stays_held(path, impatient, name):
    before = all_files(path)
    with held(only(path, name)), pytest.raises(minilsm.Error, match="that program"):
        destroy(path)
    assert all_files(path) == before


def test_destroy_removes_read_only_files(path):
    only(path, "*.ldb").chmod(stat.S_IREAD)
    destroy(path)
    assert not path.exists()


@pytest.mark.parametrize("name", ["MANIFEST-*", "*.log", "*.ldb"])
def test_repair_finishes_beside_a_held_file_but_never_goes_without_one(
    path, impatient, caplog, name
):
    file, before = only(path, name), all_files(path)
    with held(file, sharing=SHARE_NOTHING), pytest.raises(StorageError, match="another program"):
        repair(path)
    assert all_files(path) == before
    with held(file):
        assert repair(path).entries == len(DATA)
    assert [file.name in it for it in caplog.messages] == [True]
    rewrite(path)
    assert (contents(path), file.exists()) == (DATA, False)


def test_a_writer_that_cannot_replace_current_says_so_and_loses_nothing(path, impatient):
    with held(path / "CURRENT"), pytest.raises(StorageError, match=r"another program.*CURRENT"):
        rewrite(path)
    assert contents(path) == DATA


def test_a_held_obsolete_table_delays_no_write_and_is_removed_later(path, monkeypatch, caplog):
    table = only(path, "*.ldb")
    on_each_pause(monkeypatch, lambda: pytest.fail("it waited"))
    with DB.open(path) as db, held(table):
        for _ in range(3):
            db.update(DATA)
            db.compact()
    assert (table.exists(), caplog.messages) == (False, [])


def test_closing_warns_of_an_obsolete_table_that_is_still_held(path, impatient, caplog):
    with held(table := only(path, "*.ldb")):
        rewrite(path)
    assert [table.name in it for it in caplog.messages] == [True]
    rewrite(path)
    assert not table.exists()


def test_nobody_can_hold_a_removed_file_under_its_new_name(path, monkeypatch):
    def rename_and_try_to_hold(source, target):
        rename(source, target)
        with pytest.raises(PermissionError), held(target):
            pass
        tried.append(target)

    rename, tried = os.rename, []
    with fs.ReadFile(table := str(only(path, "*.ldb"))):
        monkeypatch.setattr(os, "rename", rename_and_try_to_hold)
        fs.remove(table)
    assert [os.path.exists(it) for it in tried] == [False]


def test_current_is_never_open_in_a_way_that_lets_others_remove_it(path, monkeypatch):
    with fs.ReadFile(str(path / "CURRENT")), pytest.raises(PermissionError):
        (path / "CURRENT").unlink()
    asked, real = [], os.stat
    monkeypatch.setattr(os, "stat", lambda it, **more: asked.append(str(it)) or real(it, **more))
    assert contents(path) == dict(minilsm.read_items(path, salvage=True)) == DATA
    assert minilsm.verify(path).problems == ()
    assert asked and not any(it.endswith("CURRENT") for it in asked)


def test_a_held_table_under_another_name_stops_repair_and_is_named(path, impatient):
    table = only(path, "*.ldb").rename(path / "conflicted copy.ldb")
    before, problems = all_files(path), []
    with held(table, sharing=SHARE_NOTHING):
        with pytest.raises(StorageError, match="conflicted copy"):
            repair(path)
        list(minilsm.read_items(path, True, on_damage=problems.append))
    assert (all_files(path), problems[0].path) == (before, str(table))


def test_history_names_a_held_file_in_lost(path, impatient):
    repair(path)
    with held(table := only(path, "lost/*.ldb"), sharing=SHARE_NOTHING):
        list(minilsm.history(path, on_damage=(problems := []).append))
    assert [it.path for it in problems] == [str(table)]


READERS = {
    "salvage": lambda path, note: list(minilsm.read_items(path, True, on_damage=note)),
    "history": lambda path, note: list(minilsm.history(path, on_damage=note)),
    "verify": lambda path, note: list(map(note, minilsm.verify(path).problems)),
}


@pytest.mark.parametrize("reader", READERS)
def test_what_only_reads_waits_once_and_notices_the_owners_new_log(path, monkeypatch, reader):
    def pause(seconds):
        now[0] += 1000
        if not new_log.exists():
            new_log.touch()
            stack.enter_context(held(new_log, sharing=SHARE_NOTHING))

    now, new_log, problems = [0], path / "000099.log", []
    monkeypatch.setattr(f"{SHARING}.time", types.SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(f"{SHARING}.block", pause)
    unshared = [only(path, name) for name in ("MANIFEST-*", "*.log", "*.ldb")]
    with held(*unshared, sharing=SHARE_NOTHING), ExitStack() as stack:
        READERS[reader](path, problems.append)
    named = {it.path for it in problems if "another program" in it.reason}
    assert (now, named) == ([1000], set(map(str, [*unshared, new_log])))


@pytest.mark.parametrize("names", ["CURRENT", "MANIFEST-*", "*.log", "*.ldb", "MANIFEST-* *.log"])
@pytest.mark.parametrize("first_number", [1, 200_000])  # a large one might be a text log's date
def test_what_only_reads_goes_on_without_an_unshared_file(tmp_path, impatient, names, first_number):
    (path := tmp_path / "numbered").mkdir()
    install_version(Directory(path), Version(Order(), [], 0, 0), first_number, Note())
    create(path)
    unshared = [only(path, name) for name in names.split()]
    lost = {".log": b"in the log", ".ldb": b"in a table"}.get(unshared[-1].suffix)
    expected = {key: value for key, value in DATA.items() if key != lost}
    with held(*unshared, access=WRITE, sharing=SHARE_NOTHING):
        with pytest.raises(StorageError, match="another program") as refusal:
            contents(path)
        assert refusal.value.errno == errno.EBUSY
        of_salvage, of_history = [], []
        assert dict(minilsm.read_items(path, True, on_damage=of_salvage.append)) == expected
        versions = minilsm.history(path, on_damage=of_history.append)
        assert {it.key: it.value for it in versions} == expected
        report = minilsm.verify(path)
    assert report.entries == len(expected)
    for problems in (of_salvage, of_history, report.problems):
        named = [it for it in problems if "another program" in it.reason]
        assert sorted(it.path for it in named) == sorted(map(str, unshared))
        assert not any("repair" in str(it) for it in named)


def test_the_verify_command_advises_no_repair_of_a_file_in_use(path, impatient):
    with held(only(path, "*.log"), sharing=SHARE_NOTHING):
        result = cli("verify", path)
    assert result.exit_code == 3
    assert "close that program" in result.output and "repair" not in result.output


def test_export_waits_for_a_program_that_holds_its_file(tmp_path, path, monkeypatch):
    (file := tmp_path / "out.jsonl").touch()
    with held(file) as let_go:
        monkeypatch.setattr("minilsm.cli.exporting.sleep", lambda seconds: let_go())
        assert cli("export", path, file).exit_code == 0
    assert len(file.read_bytes().splitlines()) == len(DATA)


def test_a_failed_export_names_the_cause_and_leaves_no_partial_file(tmp_path, path, monkeypatch):
    (file := tmp_path / "out.jsonl").touch(stat.S_IREAD)
    monkeypatch.setattr("minilsm.cli.exporting.sleep", lambda seconds: None)
    with held(file):
        assert "out.jsonl'; the file is protected, or another" in cli("export", path, file).stderr
    assert list(tmp_path.glob("*.partial")) == []


def test_destroy_does_not_take_nul_for_a_terminal(path):
    assert python("-m", "minilsm", "destroy", path, stdin=subprocess.DEVNULL).returncode == 0
    assert not path.exists()


@pytest.mark.parametrize(("code", "expected"), [(23, errno.EIO), (5, errno.EACCES)])
def test_a_bad_sector_is_told_from_a_refusal(path, monkeypatch, code, expected):
    def fail(fd, size):
        ctypes.CDLL("ucrtbase")._set_doserrno(code)
        raise OSError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(StorageError) as caught:
        patch.setattr(os, "read", fail)
        fs.read_file(str(path / "CURRENT"))
    assert caught.value.errno == expected


@pytest.mark.parametrize("length", [200, 201, 250])
def test_a_long_path_gets_the_prefix_that_lifts_the_limit(tmp_path, length):
    path = tmp_path / ("d" * (length - len(str(tmp_path)) - 1))
    assert Directory(path).current.startswith("\\\\?\\") == (length > 200)
    rewrite(path)
    assert (repair(path).entries, contents(path)) == (len(DATA), DATA)


def test_a_removed_file_whose_name_lingers_counts_as_missing(path, impatient, monkeypatch):
    """Wine has no such state, so a directory is what denies access here."""
    monkeypatch.setattr(f"{SHARING}._last_status", lambda: 0xC000_0056)
    with pytest.raises(StorageError) as caught:
        fs.read_file(str(path))
    assert caught.value.errno == errno.ENOENT


def test_a_name_may_be_beyond_ascii(tmp_path):
    rewrite(path := tmp_path / "wörld 世界 🌍")
    assert (contents(path), path.name in os.listdir(tmp_path)) == (DATA, True)


@pytest.mark.parametrize("call", [fs.read_file, fs.check_removable])
def test_ctrl_c_leaks_no_handle_wherever_it_strikes(path, call):
    def interrupt(*event):
        if next(events) == point:
            raise KeyboardInterrupt

    point, is_done = 0, False
    while not is_done:
        point, events = point + 1, itertools.count()
        with suppress(KeyboardInterrupt):
            sys.setprofile(interrupt)
            call(str(path / "CURRENT"))
            sys.setprofile(None)
            is_done = True
        assert open_files(path) == []
    assert point > 10


def test_a_handle_that_gets_no_descriptor_is_closed(path, monkeypatch):
    def refuse(handle, flags):
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr("msvcrt.open_osfhandle", refuse)
    with pytest.raises(StorageError, match="Too many"):
        fs.read_file(str(path / "CURRENT"))
    assert open_files(path) == []
