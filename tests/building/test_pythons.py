"""What differs between Pythons: lazy imports, a second interpreter, and having no GIL."""

import gc
import sys

import pytest

import minilsm
from minilsm.base.build import FREE_THREADED

from support.stores import fill, open_files, python, run_script

EVERYTHING = """
import pickle, sys, minilsm
from minilsm import cache, plyvel
with minilsm.open(sys.argv[1], block_cache=cache.S3FIFOCache(1 << 20)) as db:
    db[b"key"] = b"value"
    db.compact()
    assert db[b"key"] == b"value"
    stats = db.stats()
assert pickle.loads(pickle.dumps(stats)) == stats
assert plyvel.DB(sys.argv[1]).get(b"key") == b"value"
print(*{getattr(it, name).__module__ for it in (cache, plyvel) for name in it.__all__})
"""


@pytest.mark.skipif(sys.version_info < (3, 15), reason="imports are lazy from Python 3.15 on")
def test_the_store_works_with_every_import_lazy(path):
    result = python("-X", "lazy_imports=all", "-c", EVERYTHING, path, text=True)
    assert result.stderr == ""
    assert sorted(result.stdout.split()) == ["minilsm.cache", "minilsm.plyvel"]


TWO_INTERPRETERS = """
import sys, _testcapi
if sys.argv[2] == "is alive":
    import minilsm.db.db
for name in "ab":
    _testcapi.run_in_subinterp(f'''
try:
    import minilsm
    minilsm.open({sys.argv[1] + name!r}, "r")
except ImportError as error:
    print("refused" if "interpreter" in str(error) else error, flush=True)
except minilsm.NotFoundError:
    print("caught", flush=True)
''')
"""


@pytest.mark.parametrize("first", ["is alive", "has ended"])
def test_a_second_interpreter_catches_our_errors_or_is_refused(path, first):
    pytest.importorskip("_testcapi")
    one, other = run_script(TWO_INTERPRETERS, path, first).split()
    assert one in ("caught", "refused")
    assert other == "refused" or (other == "caught" and not minilsm.COMPILED)


def test_descriptors_are_closed_without_a_garbage_collection(path):
    with minilsm.open(path, max_file_size=1024, compression=None) as db:
        model = fill(db, 2000)
        db.compact()
    gc.disable()
    try:
        with minilsm.open(path, "r", max_open_files=16) as db:
            assert all(db[key] == value for key, value in model.items())
            assert len(open_files(path)) <= 16 < db.stats().table_cache.misses
        assert open_files(path) == []
    finally:
        gc.enable()


@pytest.mark.skipif(not FREE_THREADED, reason="this Python has the GIL")
def test_no_dependency_turns_the_gil_back_on(path):
    assert run_script(f"{EVERYTHING}print(sys._is_gil_enabled())", path).endswith("False\n")
