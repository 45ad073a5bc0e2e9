"""Cut the power before every file operation. What is left must open, unaided, to a prefix of the
history that has every synced write."""

import functools
import itertools
import os
import random
import shutil
import traceback

import pytest

import minilsm
from minilsm import DB

from support.disk import TAILS, write_image
from support.stores import STRIDE, contents, key
from support.workload import OPTIONS, SharedWorkload, Workload

pytestmark = pytest.mark.sweep

READS = ("stat", "fstat", "pread", "listdir", "lseek")


def sweep(disk, tmp_path, tails, seed=0, watch=lambda: True, kind=Workload):
    """Return the number of points, and of images that had a log cut short by a hole or a gap."""
    workload, rng, folder = kind(disk.root / "db", seed), random.Random(seed), tmp_path / "image"
    points = cut_logs = 0

    @functools.lru_cache(maxsize=64)  # between two syncs, many cuts leave the same bytes
    def recover(image):
        write_image(image, folder)
        try:
            with DB.open(folder / "db", **OPTIONS) as db:
                found = dict(db.items())
                db.put(b"writable", b"")
            assert contents(folder / "db") == {**found, b"writable": b""}
            return found, (folder / "db" / "lost").exists()
        finally:
            shutil.rmtree(folder)

    def cut(name=None):
        nonlocal points, cut_logs
        points += 1
        if name in READS:  # the disk is as it will be before the next operation, where we do cut
            return
        for tail in tails if watch() else ():
            found, has_cut_log = recover(disk.image(tail, rng))
            assert found in workload.states[workload.durable :], (points, name, tail)
            cut_logs += has_cut_log

    disk.before = cut
    try:
        for step in workload.steps():
            step()
            cut()  # a write to a mapped log is no system call
    finally:
        disk.before = lambda name: None
        if workload.db:
            workload.db.close()
    return points, cut_logs


def in_strides(start):
    numbers = itertools.count(start)
    return lambda: next(numbers) % STRIDE == 0


@pytest.mark.parametrize("tail", TAILS)
def test_a_cut_at_every_operation_leaves_a_prefix(disk, tmp_path, log_kind, tail):
    points, cut_logs = sweep(disk, tmp_path, [tail], watch=in_strides(TAILS.index(tail)))
    print(f"{points} points")
    assert points > 500
    assert cut_logs > 0 or tail == "dropped"


@pytest.mark.parametrize("tails", [TAILS[:1], TAILS[1:]], ids=["dropped", "any other tail"])
def test_so_does_a_cut_while_two_handles_share_the_database(disk, tmp_path, tails):
    class OneOf:
        def __iter__(self):
            yield next(turns)

    turns = itertools.cycle(tails)
    assert sweep(disk, tmp_path, OneOf(), watch=in_strides(0), kind=SharedWorkload)[0] > 500


class LateCall:
    """A very slow thread: it does its work only once it is waited for, or polled for a while."""

    def __init__(self, action):
        self.actions, self.polls = [action], 0

    @property
    def is_done(self):
        self.polls += 1
        if self.polls > 100:
            self.wait()
        return not self.actions

    def wait(self):
        while self.actions:
            self.actions.pop()()


@pytest.mark.skipif(minilsm.COMPILED, reason="compiled code does not look the class up")
@pytest.mark.interpreted
def test_nothing_relies_on_a_sync_that_another_thread_has_yet_to_do(disk, tmp_path, monkeypatch):
    def open_with_threads(workload):
        workload.db = DB.open(workload.path, **workload.options)
        workload.db._writer.scheduler.may_use_threads = True

    calls = []
    monkeypatch.setattr("minilsm.fs.BackgroundCall", lambda it: calls.append(it) or LateCall(it))
    monkeypatch.setattr(Workload, "open", open_with_threads)
    sweep(disk, tmp_path, ["dropped"])
    assert len(calls) > 20


def test_the_workload_covers_every_stage(disk, caplog):
    caplog.set_level("INFO", "minilsm")
    workload = Workload(disk.root / "db")
    for step in workload.steps():
        step()
    assert caplog.text.count("flushed") > 8
    for reason in ("size", "small tables", "dead space", "manual"):
        assert f"({reason})" in caplog.text
    assert disk.calls.count("replace") > 4  # creation, three openings, and a rollover


def caller():
    """The engine's source lines that led to the current call, innermost first."""
    frames = [it for it in traceback.extract_stack() if f"minilsm{os.sep}db" in it.filename]
    return [it.line for it in reversed(frames)]


# Each sync that the promise rests on: the lines that lead to it, innermost first.
SYNCS = {
    "the directory's name": ["fs.make_dir(directory.path)"],
    "a log": ["self.writer.file.sync()", "_sync_all()", "", "log.sync(size)"],
    "a log at close": ["self.writer.file.sync()", "_sync_all()", "", "scheduler.log.sync("],
    "the previous log": ["self.writer.file.sync()", "_sync_all()", "", "self._previous.sync("],
    "a log's name": ["fs.sync_dir(self._directory.path)", "_sync_all()"],
    "a table": ["file.sync()", "self._sync(table.file, True)"],
    "the tables' names": ["fs.sync_dir(self._directory.path)", "output.finish("],
    "a MANIFEST edit": ["manifest.file.sync()", "self._record(manifest, edit, True)", ".commit("],
    "a new MANIFEST": [
        "manifest.file.sync()",
        "self._record(manifest, edit, False)",
        "_start_manifest(",
    ],
    "the new CURRENT": ["fs.write_file(temporary"],
    "the MANIFEST's name": ["fs.sync_dir(directory.path)  # the MANIFEST"],
    "the rename of CURRENT": ["fs.sync_dir(directory.path)  # before"],
}


@pytest.mark.skipif(minilsm.COMPILED, reason="compiled code has no frames to tell syncs apart by")
@pytest.mark.parametrize("name", SYNCS)
@pytest.mark.interpreted
def test_the_sweep_fails_without_each_sync(disk, tmp_path, name):
    skipped, path = [], SYNCS[name]

    def skip():
        lines = caller()
        if len(lines) >= len(path) and all(map(str.__contains__, lines, path)):
            skipped.append(len(disk.calls))
        return skipped[-1:] == [len(disk.calls)]

    disk.skip_sync = skip
    # A log's name matters only late in the workload, and dropping what is unsynced shows that.
    tails = ["dropped"] if name == "a log's name" else ["dropped", "torn", "torn"]
    with pytest.raises((AssertionError, minilsm.CorruptionError)):
        sweep(disk, tmp_path, tails, watch=lambda: bool(skipped))
    assert skipped


@pytest.mark.parametrize("tool", ["checkpoint", "repair"])
def test_the_tools_survive_a_cut_too(disk, tmp_path, tool):
    source, rng, image = disk.root / "db", random.Random(0), tmp_path / "image"
    model = {key(i): rng.randbytes(200) for i in range(150)}
    with DB.open(source, **OPTIONS) as db:
        for item in model.items():
            db.put(*item)

    def cut(name, names=("db",)):
        disk.cut_power(image, rng.choice(TAILS) if name else "dropped", rng)
        for it in names:
            assert contents(image / it) == model
        shutil.rmtree(image)

    disk.before = cut
    if tool == "repair":
        minilsm.repair(source, **OPTIONS)
        cut(None)
    else:
        with DB.open(source, read_only=True) as db:
            db.checkpoint(disk.root / "copy")
        cut(None, ["db", "copy"])
