"""mmap=True. The model test, the damage sweep and the fuzzing also run with it."""

import errno
import os
import sys

import pytest

from minilsm import DB, CorruptionError
from minilsm.fs import mapped_table
from minilsm.fs.descriptors import all_files_pool

from support.disk import replace_reads
from support.stores import TINY, fill, key, only, open_files, run_script

pytestmark = pytest.mark.usefixtures("no_helper")


def mapped(path):
    if sys.platform != "linux":  # where the system does not list them, the pool is believed
        files = [it() for it in all_files_pool._files.values()]
        names = [it.path for it in files if it.mapping and it.path.startswith(str(path))]
        return [it if os.path.exists(it) else f"{it} (deleted)" for it in names]
    with open("/proc/self/maps") as maps:
        return [line for line in maps if str(path) in line and ".ldb" in line]


@pytest.fixture
def model(path):
    with DB.open(path, **TINY) as db:
        return fill(db, 1500)


def test_tables_are_mapped_only_on_request_and_until_close(path, model, mmap, monkeypatch):
    with DB.open(path, mmap=mmap) as db:
        reads = []
        replace_reads(monkeypatch, lambda pread, *args: reads.append(args) or pread(*args))
        assert dict(db.items()) == model
        assert (bool(mapped(path)), bool(reads)) == (mmap, not mmap)
    assert mapped(path) == open_files(path) == []


def test_mappings_count_as_open_files(path, model):
    with DB.open(path, mmap=True, max_open_files=20) as db:
        assert db.get_many(model) == list(model.values())
        assert 5 < len(mapped(path)) <= len(open_files(path)) <= 20


def test_a_compacted_table_is_unmapped_once_its_last_reader_has_gone(path, model):
    with DB.open(path, mmap=True) as db:
        items = db.items()
        first = next(items)
        db.compact()
        assert dict([first, *items]) == model
        db.put(b"one more", b"")
        db.flush()
        assert not any("deleted" in line for line in mapped(path))


@pytest.mark.parametrize("number", [errno.ENODEV, errno.ENOMEM])
def test_a_file_that_cannot_be_mapped_is_read_as_usual(path, model, monkeypatch, number):
    def refuse(*args, **options):
        raise OSError(number, os.strerror(number))

    with DB.open(path, read_only=True, mmap=True) as db:
        monkeypatch.setattr(mapped_table.mmap, "mmap", refuse)
        assert (dict(db.items()), mapped(path)) == (model, [])


def test_past_the_most_mappings_tables_are_read_as_usual(path, model, monkeypatch):
    monkeypatch.setattr(mapped_table, "_MOST_MAPPINGS", mapped_table.descriptors_held() + 10)
    with DB.open(path, read_only=True, mmap=True) as db:
        assert dict(db.items()) == model
        assert 0 < len(mapped(path)) < 10 < len(open_files(path))


@pytest.mark.sweep
@pytest.mark.skipif(sys.platform != "linux", reason="needs setrlimit and /proc")
def test_mapping_leaves_the_program_some_of_its_address_space(path):
    with DB.open(path, compression=None) as db:
        db.load((key(i), bytes(1 << 20)) for i in range(150))
    script = """if True:
        import resource, sys, minilsm
        def status(name):
            return int(open("/proc/self/status").read().split(name + ":")[1].split()[0]) << 10
        limit = 2 * (status("VmSize") + (60 << 20))
        resource.setrlimit(resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))
        with minilsm.DB.open(sys.argv[1], read_only=True, mmap=True) as db:
            print(sum(map(len, db.values())) >> 20, ".ldb" in open("/proc/self/maps").read())
        print(status("VmPeak") < limit // 2 + (30 << 20))  # not for a moment, either
    """
    assert run_script(script, path).split() == ["150", "True", "True"]


@pytest.mark.parametrize("size", [0, 100])
def test_a_table_that_was_cut_short_is_an_error(path, size):
    with DB.open(path) as db:
        fill(db, 100)
        db.flush()
    os.truncate(only(path, "*.ldb"), size)
    with DB.open(path, mmap=True) as db, pytest.raises(CorruptionError, match="shorter"):
        db.get(key(0))


@pytest.mark.parametrize(
    ("size", "is_slow", "advised"),
    [(10_000, True, 0), (50_000, True, 1), (50_000, False, 0), (1 << 20, False, 1)],
)
def test_only_a_long_read_from_the_disk_is_announced(path, monkeypatch, size, is_slow, advised):
    with DB.open(path, compression=None) as db:
        db[b"k"] = bytes(size)
        db.flush()
    calls = []
    monkeypatch.setattr("minilsm.fs.mapped_table._will_need", lambda *args: calls.append(args))
    monkeypatch.setattr("minilsm.fs.mapped_table._DISK_SECONDS", 0 if is_slow else float("inf"))
    with DB.open(path, mmap=True) as db:
        assert (db[b"k"], len(calls)) == (bytes(size), advised)
