"""A caller that waits for another process holds no lock meanwhile."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

import minilsm
from minilsm import fs
from minilsm.db.sharing.side_file import LOAD_LOCK

from support import engine
from support.sharers import PRELUDE, paused, share
from support.stores import contents, eventually, key, noise, run_script
from support.windows import not_on_windows

CALLS = {"put": lambda db: db.put(b"k", b"v"), "transaction": lambda db: db.setdefault(b"k", b"v")}


@pytest.mark.parametrize("call", CALLS)
def test_the_mutex_is_free_while_a_write_waits(path, no_helper, call):
    with share(path) as db, share(path) as other, ThreadPoolExecutor(1) as pool:
        with other.transaction():
            waiter = pool.submit(CALLS[call], db)
            eventually(lambda: engine.turns_queued(db) == 1)
            engine.prepare_for_exit(db)  # which takes the mutex
            assert not waiter.done()
        waiter.result()
        assert other[b"k"] == b"v"


@pytest.mark.parametrize("call", CALLS)
def test_a_wait_for_oneself_raises_even_behind_another_waiter(path, no_helper, call):
    with share(path) as db, share(path) as other, ThreadPoolExecutor(1) as pool:
        with other.transaction():
            waiter = pool.submit(CALLS[call], db)
            eventually(lambda: engine.turns_queued(db) == 1)
            with pytest.raises(minilsm.Error, match="would wait for itself"):
                db.setdefault(b"mine")
        waiter.result()


@pytest.mark.parametrize("call", ["put", "setdefault"])
def test_a_finalizer_can_write_though_the_exit_froze_a_waiting_thread(path, call):
    script = f"""
import threading
class App:
    def __del__(self):
        self.tx.__exit__(None, None, None)
        self.db.put("last", "")
sys.modules["app"] = app = App()
app.db, app.tx = share(), share().transaction()
app.tx.__enter__()
pause, asleep = minilsm.fs.Ticket.pause, threading.Event()
minilsm.fs.Ticket.pause = lambda ticket: (asleep.set(), time.sleep(1000))
threading.Thread(target=app.db.{call}, args=("never", ""), daemon=True).start()
asleep.wait()
minilsm.fs.Ticket.pause = pause
del app
"""
    assert run_script(PRELUDE + script, path) == ""
    assert contents(path) == {b"last": b""}


@not_on_windows("has no SIGALRM")
def test_a_signal_handler_that_closes_ends_a_wait_at_once(path):
    script = """
import signal, threading
db, other, begun, may_end = share(), share(), threading.Event(), threading.Event()
def hold():
    with other.transaction(): begun.set(); may_end.wait()
db.put("before", "")
threading.Thread(target=hold).start(); begun.wait()
signal.signal(signal.SIGALRM, lambda *args: db.close()); signal.setitimer(signal.ITIMER_REAL, 0.2)
try: db.put("never", "")
except minilsm.ClosedError: may_end.set()
"""
    assert run_script(PRELUDE + script, path) == ""
    assert contents(path) == {b"before": b""}


def test_the_exit_waits_for_the_helper_thread(path):
    """Frozen while it catches up with others, that thread would keep finalizers from writing."""
    script = """
from minilsm.fs import ReadFile
class App:
    def __del__(self): print(self.db.get("k"))
sys.modules["app"] = app = App()
other, app.db, read, is_reading = share(), share(read_only=True), ReadFile.read, []
def slow(*args): is_reading.append(True); time.sleep(0.05); return read(*args)
other.put("k", "v"); other.close(); ReadFile.read = slow
while not is_reading: time.sleep(0.01)
ReadFile.read = read
del app
"""
    assert run_script(PRELUDE + script, path) == "b'v'\n"


def test_a_sharer_that_has_only_caught_up_on_compactions_closes_without_waiting(path, no_helper):
    db = share(path)
    db.put("k", "v")
    engine.kill(db)
    db = share(path)
    with paused(path, "with share().transaction(): pause()"):
        db.close()
    assert contents(path) == {b"k": b"v"}


def test_an_opening_leaves_the_merging_to_a_writer_that_is_closing(path, no_helper):
    closing = share(path, write_buffer_size="64KiB")
    for number in itertools.count():
        closing.put(key(number * 7919 % 10_007), noise(500, number))
        if engine.scheduler(closing).compaction is not None:
            break
    engine.writer(closing).leave()
    with closing, share(path) as db:
        assert db.stats().compactions == 0


def test_large_loads_queue_between_processes(path, no_helper):
    with share(path) as db, share(path) as other, ThreadPoolExecutor(1) as pool:
        locks = engine.byte_locks(other)
        assert locks.try_lock(LOAD_LOCK, True)
        load = pool.submit(db.load, {key(n): bytes(100) for n in range(100)})
        eventually(lambda: locks.is_locked(LOAD_LOCK + 1, fs.QUEUE_BYTES))
        locks.unlock(LOAD_LOCK)
        assert load.result() == len(other) == 100
