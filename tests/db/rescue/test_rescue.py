"""Repair deletes nothing, and salvage and history read whatever is left."""

import itertools
import json
import os
import shutil
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

import minilsm
from minilsm import DB, Comparator, NotFoundError, UnsupportedError, fs
from minilsm.base.keys import Order
from minilsm.db.filenames import Directory
from minilsm.db.tree.version_set import install_version
from minilsm.db.version.note import Note
from minilsm.db.version.version import Version

from support import engine
from support.stores import (
    TINY,
    all_files,
    cli,
    contents,
    files,
    fill,
    flip,
    key,
    killed_copy,
    noise,
    offsets,
    only,
)

BACKWARDS = Comparator("backwards", lambda a, b: (a < b) - (a > b))


def test_repair_moves_all_that_it_replaces_to_lost(path):
    with DB.open(path, **TINY) as db:
        model = fill(db, 200)
    before = {name: data for name, data in files(path).items() if name != "LOCK"}
    report = minilsm.repair(path)
    assert (files(path / "lost"), contents(path)) == (before, model)
    assert (len(report.kept), report.lost_bytes) == (len(before), sum(map(len, before.values())))
    assert "moved to lost/, which holds" in cli("repair", path).stdout
    assert before.items() < files(path / "lost").items()


def test_repair_takes_a_renamed_table_back_and_names_any_other(tmp_path, path):
    for where, name in ((tmp_path / "other", b"foreign"), (path, b"ours")):
        with DB.open(where) as db:
            db.put(name, b"")
            db.flush()
    only(path, "*.ldb").rename(path / "000004 (1).ldb")
    shutil.copy(only(tmp_path / "other", "*.ldb"), path / "recovered.bin")
    problems = minilsm.repair(path).problems
    assert [os.path.basename(it.path) for it in problems] == ["000004 (1).ldb", "recovered.bin"]
    assert (contents(path), (path / "recovered.bin").exists()) == ({b"ours": b""}, True)


@pytest.mark.parametrize("lost", ["table", "table and log", "table and CURRENT", "a torn edit"])
def test_repair_and_salvage_revive_no_key_outside_the_reported_range(tmp_path, path, lost):
    db = DB.open(tmp_path / "live", write_buffer_size=4096, max_file_size=1024)
    for name in (b"aaa", b"zzz"):
        db.put(name, noise(900, name))
        db.compact(name, name)
    reader = db.cursor()  # keeps the table of zzz on the disk
    db.delete(b"zzz")
    for i in range(20):  # until no edit tells of that table's end
        db.put(b"m%02d" % i, noise(900, i))
        db.compact(b"m", None)
    assert reader.first()
    killed_copy(db, tmp_path / "live", path)
    assert any(it.key == b"zzz" for it in minilsm.history(path))
    (record,) = minilsm.history(path, b"aaa")
    os.remove(record.file)
    for file in path.glob(
        {"table and log": "*.log", "table and CURRENT": "CURRENT"}.get(lost, "-")
    ):
        file.unlink()
    if lost == "a torn edit":
        with open(only(path, "MANIFEST-*"), "ab") as manifest:
            manifest.write(b"torn")
    expected = [b"m%02d" % i for i in range(20)]
    assert [name for name, _ in minilsm.read_items(path, salvage=True)] == expected
    assert "keys from b'aaa' to b'aaa'" in str(minilsm.repair(path).problems)
    assert list(contents(path)) == expected


@pytest.mark.parametrize("lost", ["CURRENT", "MANIFEST-*", "*.log", "CURRENT MANIFEST-*"])
def test_salvage_needs_no_manifest_log_or_comparator(path, lost, caplog):
    with DB.open(path, comparator=BACKWARDS, **TINY) as db:
        fill(db, 300)
        db.delete(key(7))
        db.flush()
        flushed = dict(db.items())
        db.put(b"logged", b"")
    for pattern in lost.split():
        only(path, pattern).unlink()
    before, problems = all_files(path), []
    found = list(minilsm.read_items(path, salvage=True, on_damage=problems.append))
    assert found == sorted({**flushed, **({} if lost == "*.log" else {b"logged": b""})}.items())
    assert (len(problems), caplog.text) == (1, "")
    assert "--salvage" in cli("export", path).stderr
    assert "--salvage" in cli("repair", path).stderr
    result = cli("export", path, "--salvage")
    assert (result.exit_code, len(result.stdout.splitlines())) == (0, len(found))
    assert ("missing" in result.stderr, all_files(path)) == (True, before)


def test_salvage_skips_a_bad_block_and_names_its_keys(path, caplog):
    with DB.open(path, block_size=256) as db:
        model = fill(db, 100)
        db.flush()
    flip(only(path, "*.ldb"), offsets(only(path, "*.ldb"), "block")[3])
    found = dict(minilsm.read_items(path, salvage=True))
    assert found.items() < model.items() and len(found) > 90
    assert "in the block of keys from" in caplog.text


def test_history_lists_every_version_newest_first(path):
    with DB.open(path, comparator=BACKWARDS) as db:
        db.put(b"gone", b"wanted back")
        db.put(b"kept", b"1")
        db.flush()
        db.put(b"kept", b"\xff")
        db.delete(b"gone")
    table, log = str(only(path, "*.ldb")), only(path, "*.log")
    assert [tuple(vars(it).values()) for it in minilsm.history(path)] == [
        (b"gone", None, 4, str(log), offsets(log, "batch")[1], False),
        (b"gone", b"wanted back", 1, table, 0, False),
        (b"kept", b"\xff", 3, str(log), 0, True),
        (b"kept", b"1", 2, table, 0, False),
    ]
    assert cli("history", path, "gone").stdout.splitlines() == [
        f"deletion\t4\t{log.name}:27\tgone",
        f"old\t1\t{os.path.basename(table)}:0\tgone\twanted back",
    ]
    rows = list(map(json.loads, cli("history", path, "--json").stdout.splitlines()))
    assert (rows[0]["value"], rows[2]["value_base64"], rows[2]["live"]) == (None, "/w==", True)
    assert cli("history", path, "never").exit_code == 1

    minilsm.repair(path, comparator=BACKWARDS)
    assert [it.value for it in minilsm.history(path) if it.live] == [b"\xff"]
    minilsm.destroy(path)
    assert [it.value for it in minilsm.history(path, "gone")] == [None, b"wanted back"]


@pytest.mark.parametrize("flush", [False, True])
@pytest.mark.sweep
def test_salvage_and_history_stream_a_large_file(path, monkeypatch, flush):
    monkeypatch.setattr("minilsm.db.rescue.sorter._RUN_BYTES", 1 << 19)
    with DB.open(path, write_buffer_size="1GiB", compression=None) as db:
        for i in range(4000):
            db.put(key(i * 7 % 4000), key(i) * (20_000 if i % 50 == 0 else 400))
        db.flush() if flush else None
    for stream in (minilsm.read_items(path, salvage=True), minilsm.history(path)):
        tracemalloc.start()
        try:
            assert sum(1 for _ in stream) == 4000
            assert tracemalloc.get_traced_memory()[1] < 4 << 20  # of 19 MB
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("damaged", [False, True])
@pytest.mark.parametrize("pattern", ["*.ldb", "*.log", "MANIFEST-*"])
def test_dump_goes_by_contents(tmp_path, path, db, pattern, damaged):
    fill(db, 300)
    db.flush()
    db.put(b"first", b"")
    db.put(b"a log may end in a table", only(path, "*.ldb").read_bytes())
    engine.prepare_for_exit(db)
    shutil.copy(only(path, pattern), file := tmp_path / only(path, pattern).name)
    if damaged and pattern != "*.log":
        flip(file, -1 if pattern == "*.ldb" else 10)
    elif damaged:
        file.write_bytes(b"?" + file.read_bytes()[1:27] + file.read_bytes()[:27])
    expected = list(minilsm.dump(file))
    for name in ["f0012345"] + ["000009.log", "000009.ldb", "MANIFEST-000009"] * (not damaged):
        assert list(minilsm.dump(shutil.copy(file, tmp_path / name))) == expected


def test_crlf_in_current(path, db):
    db.put(b"k", b"v")
    db.close()
    (path / "CURRENT").write_bytes((path / "CURRENT").read_bytes().replace(b"\n", b"\r\n"))
    DB.open(path).close()
    assert contents(path) == {b"k": b"v"}


@pytest.mark.parametrize(
    "number", [20261220, 10**17 - 1, 202612200456590000, (1 << 62) - 1, 10**19]
)
@pytest.mark.parametrize("form", ["{}.log", "{}.ldb", "MANIFEST-{}", "{}.dbtmp"])
@pytest.mark.parametrize("data", [b"", b"\0binary"])
def test_a_stray_number_does_not_become_ours(path, disk, number, form, data):
    path.mkdir()
    (path / form.format(number)).write_bytes(data)
    for i in range(2):
        with DB.open(path) as db:
            db.put(key(i), b"")
            db.flush()
        assert minilsm.repair(path).problems == ()
    assert len(contents(path)) == 2
    assert int(only(path, "0*.ldb").stem) < 100
    minilsm.destroy(path)
    assert files(path) == {form.format(number): data}


PEBBLE = {
    "its markers": {"marker.manifest.000001.MANIFEST-000001": b"", "000002.log": b"\1"},
    "its options": {
        "OPTIONS-000003": b"[Version]\n  pebble_version=0.1\n",
        "CURRENT": b"MANIFEST-0",
    },
    "its tables": {"000005.sst": bytes(99) + "\N{COCKROACH}".encode() * 2},
}


@pytest.mark.parametrize("sign", PEBBLE)
def test_pebble_is_refused_untouched(path, sign):
    path.mkdir()
    for name, data in PEBBLE[sign].items():
        (path / name).write_bytes(data)
    for call in (DB.open, minilsm.repair, minilsm.destroy):
        with pytest.raises(UnsupportedError, match="Pebble"):
            call(path)
    assert files(path) == PEBBLE[sign]


def test_destroy_leaves_what_it_does_not_recognise(path):
    path.mkdir()
    (path / "000001.sst").write_text("a certificate store")
    with pytest.raises(NotFoundError):
        minilsm.destroy(path)
    assert len(files(path)) == 1


def test_writes_that_are_gone_between_two_logs_are_reported(tmp_path, path, no_helper):
    db = DB.open(tmp_path / "live", **TINY)
    for name, size in ((b"a", 1), (b"b", 3000), (b"c", 1)):
        db.put(name, bytes(size))
    older, _ = sorted(killed_copy(db, tmp_path / "live", path).glob("*.log"))
    os.truncate(older, offsets(older, "batch")[1])
    assert "any key" in str(minilsm.repair(path).problems)


@pytest.mark.parametrize("tool", [minilsm.history, partial(minilsm.read_items, salvage=True)])
def test_a_writer_may_remove_files_before_any_that_salvage_or_history_opens(
    path, no_helper, monkeypatch, tool
):
    def compact_first(file, name):
        if threading.current_thread() is threading.main_thread() and next(openings) == point:
            with ThreadPoolExecutor(1) as writer:
                writer.submit(db.compact).result()
            compactions.append(name)
        open_file(file, name)

    open_file, reasons = fs.ReadFile.__init__, set()
    with DB.open(path) as db:
        for point in itertools.count():
            db.load({b"a": b"in a table"})
            db.flush()
            db.put(b"b", b"in the log")
            openings, compactions, problems = itertools.count(), [], []
            with monkeypatch.context() as patch:
                patch.setattr(fs.ReadFile, "__init__", compact_first)
                rows = list(tool(path, on_damage=problems.append))
            if not compactions:
                break
            assert problems, f"the compaction before opening {point} went unreported"
            reasons |= {it.reason.partition(",")[0] for it in problems}
    assert problems == [] and len(rows) >= 2
    assert "a writer removed it meanwhile" in reasons


def test_history_reads_the_damaged_files_in_lost(path):
    with DB.open(path) as db:
        db.put(b"k", b"wanted back")
        db.flush()
        db.delete(b"k")
    flip(only(path, "*.ldb"), -1)
    minilsm.repair(path)
    assert [it.value for it in minilsm.history(path)] == [None, b"wanted back"]


def test_an_applications_files_and_text_damage_mislead_nothing(path):
    path.mkdir()
    install_version(Directory(path), Version(Order(), [], 0, 0), 99_990, Note("none"))
    theirs = {"IDENTITY": b"0123456789abcdef-0123\n"}
    theirs |= {f"{number}.log": b"09:00 started" for number in range(100_000, 100_010)}
    for name, data in theirs.items():
        (path / name).write_bytes(data)
    with DB.open(path, **TINY) as db:
        model = fill(db, 300)
    assert theirs.items() < files(path).items()
    (path / "IDENTITY").unlink()
    with open(only(path, "MANIFEST-*"), "r+b") as manifest:
        manifest.seek(12)
        manifest.write(b"lorem ipsum")
    minilsm.repair(path)
    assert contents(path) == model
