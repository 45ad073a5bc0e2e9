"""Cut the power before every file operation. What is left must open, unaided, to a prefix of the
history that has every synced write."""

import functools
import itertools
import random
import shutil

import pytest

import minilsm
from minilsm import DB
from minilsm.fs.files import sync_descriptor

from support.disk import TAILS, write_image
from support.stores import STRIDE, contents, key
from support.workload import OPTIONS, ExpiringWorkload, SharedWorkload, Workload

pytestmark = pytest.mark.sweep

READS = ("stat", "fstat", "pread", "listdir", "lseek")


def sweep(disk, tmp_path, tails, seed=0, watch=lambda: True, kind=Workload, steps=Workload.steps):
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
            allowed = map(workload.visible, workload.states[workload.durable :])
            assert workload.visible(found) in allowed, (points, name, tail)
            cut_logs += has_cut_log

    disk.before = cut
    try:
        for step in steps(workload):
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


def test_so_does_a_cut_in_a_database_that_reaches_the_deepest_level(disk, tmp_path, deep, caplog):
    caplog.set_level("INFO", "minilsm")
    sweep(disk, tmp_path, ["torn"], watch=in_strides(0), steps=Workload.merging_steps)
    assert "to level 6" in caplog.text and "at level 6" in caplog.text


def test_so_does_a_cut_while_entries_expire(disk, tmp_path, clock, monkeypatch):
    monkeypatch.setattr(ExpiringWorkload, "clock", clock)
    steps = Workload.logged_steps
    sweep(disk, tmp_path, ["torn"], watch=in_strides(0), kind=ExpiringWorkload, steps=steps)
    unswept = ExpiringWorkload(tmp_path / "unswept")
    for step in steps(unswept):
        step()
    assert len(contents(unswept.path)) < len(unswept.states[-1])  # so entries were dropped


def test_the_workload_covers_every_stage(disk, caplog):
    caplog.set_level("INFO", "minilsm")
    workload = Workload(disk.root / "db")
    for step in workload.steps():
        step()
    assert caplog.text.count("flushed") > 8
    for reason in ("size", "small tables", "dead space", "manual"):
        assert f"({reason})" in caplog.text
    assert len(disk.runner.calls) > 20  # the syncs and removals that were made in the background
    assert disk.calls.count("replace") > 4  # creation, three openings, and a rollover


# Each sync that the promise rests on, by the name that the engine gives it.
SYNCS = [
    "a directory's name",
    "a log",
    "a log at close",
    "the previous log",
    "a log's name",
    "a table",
    "the tables' names",
    "the new names of a load's tables",
    "a MANIFEST edit",
    "a new MANIFEST",
    "the new CURRENT",
    "the MANIFEST's name",
    "the rename of CURRENT",
]


def filter_syncs(monkeypatch, is_made):
    def sync(fd, path, what, is_dir=False):
        if is_made(path, what):
            sync_descriptor(fd, path, what, is_dir)

    for module in ("files", "paths"):
        monkeypatch.setattr(f"minilsm.fs.{module}.sync_descriptor", sync)


def test_every_sync_of_the_workload_is_listed(disk, monkeypatch):
    names = set()
    filter_syncs(monkeypatch, lambda path, what: names.add(what) or True)
    for step in Workload(disk.root / "db").steps():
        step()
    assert names == {*SYNCS, "the names in lost/"}  # which keeps only what recovery has dropped


@pytest.mark.parametrize("name", SYNCS)
def test_the_sweep_fails_without_each_sync(disk, tmp_path, monkeypatch, name):
    def is_made(path, what):
        if what == name and path.startswith(str(disk.root)):
            skipped.append(path)
        return what != name

    skipped = []
    filter_syncs(monkeypatch, is_made)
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
