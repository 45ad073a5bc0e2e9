"""Nothing that a Python program does with the public objects may hang or kill the interpreter."""

import copy
import ctypes
import gc
import pickle
import shutil
import sys
from contextlib import suppress

import pytest

import minilsm
from minilsm import DB, StaleError, StorageError, UnsupportedError, fs, plyvel
from minilsm.base.keys import MAX_SEQUENCE, Order
from minilsm.cache import ShardedLRUCache
from minilsm.db.filenames import Directory
from minilsm.db.tree.version_set import install_version
from minilsm.db.version.note import Note
from minilsm.db.version.version import Version

from support import engine
from support.stores import contents, files, open_files, run_script
from support.windows import not_on_windows

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and signals")


def test_copying_is_refused_and_leaves_the_original_usable(db):
    db.put(b"k", b"v")
    cache = ShardedLRUCache(1)
    snapshot, cursor, keys = db.snapshot(), db.cursor(), db.keys()
    for it in (db, snapshot, cursor, keys, db.write_batch(), cache, cache.insert(b"k", 1, 1)):
        for clone in (copy.copy, copy.deepcopy, pickle.dumps):
            with pytest.raises(TypeError, match="pickled"):
                clone(it)
    assert (snapshot[b"k"], cursor.first(), list(keys)) == (b"v", True, [b"k"])


MISUSE = """
import copy, gc, itertools, sys, minilsm, minilsm.cache as caches
from contextlib import suppress
sys.unraisablehook = lambda it: None
numbers = itertools.count()
def objects():
    db = minilsm.DB.open(f"{sys.argv[1]}/{next(numbers)}"); db.put("k", "v")
    lru, clock = caches.ShardedLRUCache(9), caches.HyperClockCache(9, 1)
    return [db, db.snapshot(), db.cursor(), db.keys(), db.write_batch(), lru, clock,
        lru.insert(b"k", 1, 1), clock.insert(bytes(16), 1, 1), caches.CompressedSecondaryCache(9),
        caches.Cache(), caches.SecondaryCache(), minilsm.Comparator("c", min)]
def use(it):
    for name in dir(it):
        if not name.startswith("_") or name.endswith("__") and name not in ("__init__", "__del__"):
            for args in ((), (b"k",), (None,), (b"k", b"v"), (b"k", 1, 1), (it,), (-1, 2**70)):
                with suppress(Exception):
                    name in ("open", "checkpoint") or getattr(it, name)(*args)
count = 0
for index in range(len(objects())):
    kind = type(objects()[index])
    def subclass(): return type("Sub", (kind,), {"__init__": lambda self: None})()
    def restored():
        (it := objects()[index]).__setstate__({})
        return it
    def stripped():
        it = objects()[index]
        for name in dir(it):
            with suppress(Exception): delattr(it, name)
        return it
    for make in (kind, lambda: kind(1), lambda: kind(1, 2), lambda: kind.__new__(kind), subclass,
            lambda: object.__new__(kind), lambda: copy.copy(objects()[index]), restored, stripped,
            lambda: objects()[index]):
        with suppress(Exception): use(make())
        gc.collect(); count += 1
print(count)
"""


def test_no_misuse_of_a_public_object_kills_the_interpreter(path):
    assert run_script(MISUSE, path) == "130\n"


PRELUDE = """
import faulthandler, os, signal, sys, threading, warnings, minilsm
from minilsm.cache import ShardedLRUCache
from support.plain_cache import PlainCache, PlainTier
faulthandler.dump_traceback_later(60, exit=True); warnings.simplefilter("ignore")
path, place = sys.argv[1:]
hook = None
def visit():
    global hook
    action, hook = hook, None
    action and action()
class Cache(PlainCache):
    def lookup(self, key):
        with self.lock: visit()
        return super().lookup(key)
class Tier(PlainTier):
    def take(self, key):
        with self.lock: visit()
        return super().take(key)
def compare(a, b):
    visit()
    return (a > b) - (a < b)
options = {
    "cache": lambda: {"block_cache": Cache()},
    "tier": lambda: {"block_cache": ShardedLRUCache(1000, 0, secondary=Tier())},
    "comparator": lambda: {"comparator": minilsm.Comparator("c", compare)},
    "shard": lambda: {"block_cache": ShardedLRUCache(1000, 0)},
}[place]()
with minilsm.DB.open(path, block_size=64, **options) as db:
    for i in range(50): db.put(b"%02d" % i, bytes(100))
    db.flush()
def read(db):
    if place == "shard":  # interpreted, any line of a policy can be interrupted
        sys.setprofile(lambda frame, *_: frame.f_code.co_name == "admit" and visit())
    db.get(b"07")
def stop_a_thread_in(call):
    global hook
    inside = threading.Event()
    hook = lambda: (inside.set(), threading.Event().wait())
    threading.Thread(target=call, daemon=True).start()
    inside.wait()
"""
places = pytest.mark.parametrize(
    "place", ["cache", "tier", "comparator", *["shard"] * (not minilsm.COMPILED)]
)

FORK = """
db = minilsm.DB.open(path, read_only=True, **options)
keys = db.keys(); next(keys)
stop_a_thread_in(lambda: read(db))
if os.fork() == 0:
    signal.alarm(60)
    again = minilsm.DB.open(path, read_only=True, **options)
    print(len(db.get(b"07")), len(list(keys)), len(again), flush=True)
    db.close(); again.close(); os._exit(0)
os._exit(os.wait()[1])
"""


@posix
@places
def test_a_forked_reader_works_wherever_another_thread_was(path, place):
    assert run_script(PRELUDE + FORK, path, place) == "100 49 50\n"


SIGNAL = """
db = minilsm.DB.open(path, **options); db.get(b"40"); db.put(b"new", b"")
signal.signal(signal.SIGUSR1, lambda *_: db.close())
hook = lambda: signal.raise_signal(signal.SIGUSR1)
try: read(db); db.put(b"late", b"")
except minilsm.ClosedError: print(b"new" in minilsm.DB.open(path, lock_timeout=50, **options))
"""


@posix
@places
def test_a_signal_handler_may_close_wherever_it_interrupts(path, place):
    assert run_script(PRELUDE + SIGNAL, path, place) == "True\n"


EXIT = """
import atexit, shelve
class Late(shelve.Shelf):
    def __del__(self, write=os.write):
        super().__del__(); write(1, b"closed")
    def sync(self): pass
db = minilsm.DB.open(path, **options); db.get(b"40"); db.put(b"new", b"")
sys.modules["late"] = Late(db)
if place == "comparator":
    atexit.unregister(minilsm.db.lifecycle.lifecycle._for_all)  # as if it came in just after
    stop_a_thread_in(db.compact)
else:
    stop_a_thread_in(lambda: read(db))
"""


@places
def test_a_finalizer_may_close_at_exit_wherever_a_daemon_is_frozen(path, place):
    assert run_script(PRELUDE + EXIT, path, place) == "closed"
    assert b"new" in dict(minilsm.read_items(path))


def test_exit_handlers_and_finalizers_can_still_write(path):
    script = """
import atexit, sys
class App:
    def __del__(self): db.put("finalizer", "v", sync=True)
app = App()
atexit.register(lambda: db.put("handler", "v"))
import minilsm
db = minilsm.DB.open(sys.argv[1]); db.put("main", "v")
"""
    run_script(script, path)
    assert set(contents(path)) == {b"main", b"handler", b"finalizer"}
    assert next(path.glob("*.log")).read_bytes().endswith(b"v")


RMTREE = pytest.param("rmtree", marks=not_on_windows("may keep an open file's directory"))


@pytest.mark.parametrize("how", ["destroy", RMTREE, "overwrite"])
def test_a_checkpoint_that_is_published_again_is_not_mixed_with_the_old(tmp_path, path, db, how):
    def publish(value):
        db.put(b"k", value)
        db.checkpoint(tmp_path / value)
        shutil.copytree(tmp_path / value, tmp_path / "public", dirs_exist_ok=True)

    publish("old")
    with DB.open(tmp_path / "public", read_only=True) as warm:
        with DB.open(tmp_path / "public", read_only=True) as cold:
            assert warm[b"k"] == b"old"
            {"destroy": minilsm.destroy, "rmtree": shutil.rmtree}.get(how, id)(tmp_path / "public")
            publish("newer")
            for call in (lambda: cold[b"k"], lambda: cold.checkpoint(tmp_path / "copy")):
                with pytest.raises(StaleError, match="refresh"):
                    call()
            warm.refresh(), cold.refresh()
            assert warm[b"k"] == cold[b"k"] == b"newer"


def test_buffers_of_objects_are_refused(tmp_path, db):
    class Row(ctypes.Structure):
        _fields_ = (("Oz", ctypes.c_int), ("held", ctypes.py_object))

    class Plain(ctypes.Structure):
        _fields_ = (("Oz", ctypes.c_int),)

    with plyvel.DB(str(tmp_path / "adapter"), create_if_missing=True) as adapter:
        for wrong in ((ctypes.py_object * 1)("x"), (ctypes.c_char_p * 1)(b"x"), Row(1, "x")):
            for call in (db.put, adapter.put, lambda value, key: db.put(key, value)):
                with pytest.raises(TypeError, match="objects or pointers"):
                    call(b"k", wrong)
    db.put(b"k", Plain(0))
    assert dict(db.items()) == {b"k": bytes(4)}


def test_the_last_sequence_number_is_not_passed(path):
    path.mkdir()
    install_version(Directory(path), Version(Order(), [], 0, MAX_SEQUENCE - 1), 1, Note())
    with DB.open(path) as db:
        with pytest.raises(UnsupportedError, match="sequence"), db.write_batch() as batch:
            batch.put(b"a", b""), batch.put(b"b", b"")
        db.put(b"last", b"")
        with pytest.raises(UnsupportedError, match="export"):
            db.delete(b"last")
    assert contents(path) == {b"last": b""}


def test_a_finalizer_in_a_cycle_can_still_use_an_open_file(tmp_path):
    class Owner:
        def __del__(self):
            seen.append(self.file.read(0, 9))

    (tmp_path / "file").write_text("contents")
    owner, seen = Owner(), []
    owner.cycle, owner.file = owner, fs.ReadFile(str(tmp_path / "file"))
    del owner
    gc.collect()
    assert (seen, open_files(tmp_path)) == ([b"contents"], [])


@not_on_windows("renames no directory that has an open file")
@pytest.mark.parametrize("then", ["close", "flush"])
def test_a_writer_leaves_a_database_that_has_taken_its_path_alone(tmp_path, path, then):
    old = DB.open(path)
    old.put(b"old", b"")
    path.rename(tmp_path / "moved")
    with DB.open(path) as new:
        new.put(b"new", b"")
        new.flush()
    before = files(path)
    if then == "flush":
        with pytest.raises(StorageError, match="replaced"):
            old.flush()
    with suppress(StorageError):
        old.close()
    assert (files(path), contents(tmp_path / "moved")) == (before, {b"old": b""})


@posix
def test_refresh_follows_a_link_that_has_been_flipped(tmp_path, db):
    for value in ("1", "2"):
        db.put(b"k", value)
        db.checkpoint(tmp_path / value)
    (link := tmp_path / "latest").symlink_to("1")
    with DB.open(link, read_only=True) as reader:
        assert reader[b"k"] == b"1"
        link.unlink(), link.symlink_to("2"), reader.refresh()
        assert reader[b"k"] == b"2"


FORK_WHILE_MOVING = """
keys = minilsm.DB.open(path, read_only=True, **options).keys()
stop_a_thread_in(keys.__next__)
if os.fork() == 0:
    signal.alarm(60)
    try: next(keys)
    except minilsm.ClosedError: os._exit(0)
os._exit(bool(os.wait()[1]))
"""


@posix
def test_an_iterator_that_was_moving_at_the_fork_is_closed(path):
    assert run_script(PRELUDE + FORK_WHILE_MOVING, path, "cache") == ""


FROZEN_AT_THE_GATE = """
import os, sys, threading, minilsm; from support import engine
class App:
    def __del__(self, write=os.write): self.db.close(); write(1, b"closed")
sys.modules["app"] = app = App(); app.db = minilsm.DB.open(sys.argv[1]); app.db.put("k", "v")
waiter = threading.Thread(target=engine.log(app.db)._under_way.acquire)
waiter.start(); waiter.join()
"""


def test_closing_at_exit_does_not_wait_for_a_thread_that_waited_for_a_sync(path):
    assert run_script(FROZEN_AT_THE_GATE, path) == "closed"


@pytest.fixture
def no_threads(monkeypatch):
    """As in Python 3.12.0 to 3.12.2, once the main thread has ended."""

    def refuse(*args):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr("minilsm.base.waiting._real_threads.start_new_thread", refuse)


def test_a_forgotten_database_is_closed_without_a_thread(path, no_threads):
    DB.open(path).put(b"k", b"v")
    gc.collect()
    assert minilsm.repair(path).entries == 1  # which needs the lock


def test_a_close_inside_another_call_is_finished_without_a_thread(path, no_threads):
    db = DB.open(path)
    db.put(b"k", b"v")
    engine.in_the_middle_of_a_write(db, db.close)
    assert db.closed
    with DB.open(path) as again:
        assert again[b"k"] == b"v"


def test_the_collector_never_enters_a_given_cache_without_a_thread(path, no_threads):
    cache = ShardedLRUCache(1 << 20)
    db = DB.open(path, block_cache=cache)
    db.load({b"k": b"v"})
    assert db[b"k"] == b"v"
    del db
    gc.collect()
    assert cache.stats().usage > 0
    DB.open(path).close()
    assert cache.stats().usage == 0
