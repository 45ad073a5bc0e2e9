"""What a release stored opens, whole, in every later one. make.py writes the archives."""

import dataclasses
import json
import pickle
import tarfile
from pathlib import Path

import pytest

import minilsm
from minilsm import DB, Comparator, CorruptionError
from minilsm.cache import CacheStats
from minilsm.db.read.explain import Step

from releases.make import TYPED, backwards, digest, typed_namespace
from support.stores import contents, only, python

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.xz"))
from_0_3 = pytest.mark.parametrize("release", ARCHIVES[2:], ids=lambda it: it.name, indirect=True)


@pytest.fixture(params=ARCHIVES, ids=lambda it: it.name)
def release(request, tmp_path, monkeypatch):
    with tarfile.open(request.param) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    return json.loads(Path("digests.json").read_text())


def test_closed_and_killed_databases_open_whole(release, caplog):
    assert len(release) in (15, 18)  # shared databases are there from 0.3.0 on
    for name, expected in release.items():
        order = {"comparator": Comparator("backwards", backwards)} if "backwards" in name else {}
        assert minilsm.verify(name, **order).problems == ()
        assert digest(contents(name, **order).items()) == expected
        with DB.open(name, **order) as db:
            assert digest((key, db[key]) for key in db) == expected
            db.compact()
        assert digest(contents(name, **order).items()) == expected
        assert not list(Path(name).glob("*.sst"))
    assert caplog.text == ""


@from_0_3
@pytest.mark.parametrize("name", ["shared-closed", "shared-killed", "shared-checkpoint"])
def test_shared_databases_are_shared_again_with_their_typed_keys(release, name):
    with DB.open(name, shared=True) as one, DB.open(name, shared=True) as other:
        assert digest(one.items()) == release[name]
        for key_type, keys in TYPED.items():
            expected = [(key, {"n": n}) for n, key in enumerate(keys)]
            assert list(typed_namespace(other, key_type).items()) == expected
            assert [(key, typed_namespace(other, key_type)[key]) for key in keys] == expected
        one[b"new"] = b"value"
        assert other[b"new"] == b"value"


@from_0_3
def test_a_pickled_sharer_and_its_typed_namespace_load(release):
    db, namespace = pickle.loads(Path("sharer.pickle").read_bytes())
    with db:
        assert list(namespace) == TYPED[tuple]
        namespace[3, "new"] = []
        assert typed_namespace(db, tuple)[3, "new"] == []


def test_a_missing_log_is_an_error(release):
    only("snappy-closed", "*.log").unlink()
    with pytest.raises(CorruptionError, match="log is missing"):
        DB.open("snappy-closed")


@pytest.mark.parametrize(
    ("kind", "released"),
    [
        (CacheStats, "capacity usage pinned_usage entries hits misses inserts evictions secondary"),
        (
            Step,
            "source level file_number row_cache_hit table_cache_hit filter_may_contain cache_id "
            "block_offset block_cache_hit outcome",
        ),
    ],
)
def test_new_fields_come_after_the_released_ones(kind, released):
    assert " ".join(it.name for it in dataclasses.fields(kind)).startswith(released)


def test_a_pickled_reader_loads(release):
    with pickle.loads(Path("reader.pickle").read_bytes()) as db:
        assert digest(db.items()) == release["snappy-closed"]


def test_other_pickles_load_in_a_new_process(release):
    script = (
        "import pickle; order, stats, lookup, report, error, *spaces = "
        "pickle.load(open('objects.pickle', 'rb'))\n"
        "print(order.name, len(stats.levels), lookup.key, report.problems, error.reason)\n"
        "for space in spaces: assert b'1' in space and next(space.keys(prefix='1')) == b'1'\n"
        "for space in spaces[:1]: assert space['1'] == lookup.value"
    )
    result = python("-c", script, cwd=Path.cwd(), text=True)
    assert (result.stdout, result.stderr) == ("b'c' 7 b'0001' () reason\n", "")
