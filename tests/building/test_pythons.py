"""What differs between Pythons: lazy imports, a second interpreter, and having no GIL."""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import minilsm
from minilsm.base.build import FREE_THREADED

from support.stores import contents, eventually, fill, open_files, python, run_script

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


AT_EXIT = """
import sys, minilsm
from minilsm.cache import ShardedLRUCache
class Program:
    def __init__(self):
        self.cache = ShardedLRUCache(1 << 20)
        self.db = minilsm.open(sys.argv[1], block_cache=self.cache)
    def __del__(self):
        self.db.put(b"last", b"words")
        self.db.close()
        print(self.cache.stats().usage)
program = Program()
"""


@pytest.mark.parametrize("imports", ["normal", *["all"] * (sys.version_info >= (3, 15))])
def test_a_finalizer_at_exit_needs_no_import(path, imports):
    result = python("-X", f"lazy_imports={imports}", "-c", AT_EXIT, path, text=True)
    assert (result.stdout, result.stderr) == ("0\n", "")
    assert contents(path) == {b"last": b"words"}


def test_the_hints_of_cache_stats_can_be_read(path):
    script = (
        "import sys, typing, minilsm; stats = minilsm.open(sys.argv[1]).stats().block_cache\n"
        "print(type(stats).__module__, typing.get_type_hints(type(stats))['hits'].__name__)"
    )
    assert run_script(script, path) == "minilsm.cache int\n"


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


@pytest.fixture
def no_automatic_collection():
    gc.disable()
    yield
    gc.enable()


def test_files_are_closed_though_the_threads_that_opened_them_are_idle(
    path, mmap, no_automatic_collection
):
    with minilsm.open(path, max_file_size=1024, compression=None) as db:
        model = fill(db, 1000)
        db.compact()
    threads = [ThreadPoolExecutor(1) for _ in range(8)]
    with minilsm.open(path, "r", max_open_files=16, mmap=mmap, block_cache_size=0) as db:
        for thread in threads:
            assert thread.submit(lambda: dict(db.items())).result() == model
            assert len(open_files(path)) <= 16 + 16 * FREE_THREADED
    assert open_files(path) == []


def test_obsolete_tables_go_though_the_thread_that_wrote_them_is_idle(
    path, no_automatic_collection
):
    with minilsm.open(path) as db, ThreadPoolExecutor(1) as thread:
        thread.submit(lambda: (fill(db, 100), db.flush())).result()
        db.clear()
        db.compact()
        eventually(lambda: not list(path.glob("*.ldb")))


@pytest.mark.skipif(not FREE_THREADED, reason="this Python has the GIL")
def test_no_dependency_turns_the_gil_back_on(path):
    assert run_script(f"{EVERYTHING}print(sys._is_gil_enabled())", path).endswith("False\n")
