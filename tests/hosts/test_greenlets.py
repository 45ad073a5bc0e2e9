"""Under gevent and eventlet, whenever they patch, greenlets take turns as threads do."""

import importlib.util

import pytest

from support.stores import contents, python, run_script

PATCHES = {
    "gevent": "from gevent import monkey; monkey.patch_all()",
    "eventlet": "import eventlet; eventlet.monkey_patch()",
}

START = """
import os, random, sys, time, warnings
random.seed(0)
warnings.simplefilter("ignore")  # eventlet calls itself deprecated
path, shared, patch, when = sys.argv[1], sys.argv[2] == "True", sys.argv[3], sys.argv[4]
if when == "before the import": exec(patch)
import minilsm
db = minilsm.open(path, shared=shared, write_buffer_size="16KiB")
if when == "after the opening": exec(patch)
import threading

def together(*calls):
    threads = [threading.Thread(target=it) for it in calls]
    for thread in threads: thread.start()
    for thread in threads: thread.join()
"""

COUNTER = """
handles = [db, minilsm.open(path, shared=True) if shared else db]
def work(db):
    for _ in range(40):
        db.put(random.randbytes(8), random.randbytes(1000))
        with db.transaction() as tx:
            count = int(tx.get("count", 0))
            time.sleep(0.0001)
            tx["count"] = str(count + 1)
    db.load((random.randbytes(8), bytes(200)) for _ in range(300))
    db.compact()
together(*(lambda it=it: work(it) for it in handles * 3))
assert db.stats().flushes > 0
together(*(it.close for it in handles))
"""


@pytest.fixture(params=PATCHES)
def patch(request):
    if importlib.util.find_spec(request.param) is None:
        pytest.skip(f"{request.param} is not installed")
    return PATCHES[request.param]


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("when", ["before the import", "after the opening"])
def test_greenlets_write_and_yield_inside_transactions(path, patch, when, shared):
    result = python("-c", START + COUNTER, path, shared, patch, when, text=True, timeout=60)
    # Patching late makes eventlet complain of the locks of other modules.
    errors = [it for it in result.stderr.splitlines() if "not greened" not in it]
    assert (result.returncode, errors) == (0, [])
    found = contents(path)
    assert (found[b"count"], len(found)) == (b"240", 1 + 6 * 340)


WAITING = """
other, events = minilsm.open(path, shared=True), []
def hold():
    with other.transaction():
        time.sleep(0.2)
        events.append("held")
        try: db.put("self", "")
        except minilsm.Error as error: events.append("would wait for itself" in str(error))
def wait(call):
    time.sleep(0.05)
    call()
    events.append("waited")
db.put("k", "")
together(hold, lambda: wait(lambda: db.put("k", "v")))
together(hold, lambda: wait(db.flush))
print(events)
"""


def test_a_greenlet_that_waits_for_the_write_lock_lets_its_holder_go_on(path, patch):
    printed = run_script(START + WAITING, path, True, patch, "before the import")
    assert printed == f"{['held', True, 'waited'] * 2}\n"


LOCK_TIMEOUT = """
def close_soon():
    time.sleep(0.1)
    db.close()
together(lambda: minilsm.open(path, lock_timeout=30).close(), close_soon)
"""


def test_so_does_one_that_waits_to_open(path, patch):
    assert run_script(START + LOCK_TIMEOUT, path, False, patch, "before the import") == ""


SIGNAL = """
import signal
other, errors = minilsm.open(path, shared=True), []
def write(*args):
    for handle in (db, other):
        try: handle.put("k", "")
        except minilsm.Error as error: errors.append("would wait for itself" in str(error))
signal.signal(signal.SIGALRM, write)
def hold():
    with db.transaction():
        signal.setitimer(signal.ITIMER_REAL, 0.05)
        while not errors: time.sleep(0.1)
together(hold)
print(errors)
"""


def test_a_signal_handler_that_cannot_wait_for_a_greenlet_raises(path, patch):
    assert run_script(START + SIGNAL, path, True, patch, "before the import") == "[True, True]\n"


TIMEOUT = """
import gevent
other = minilsm.open(path, shared=True)
def write():
    try:
        with gevent.Timeout(0.05, RuntimeError("ours")): other.put("k", "")
    except RuntimeError as error: print(error)
with db.transaction(): together(write)
"""

PATCHED_INSIDE = """
with db.transaction():
    exec(patch)
    try: db.put("k", "")
    except minilsm.Error as error: print("ours" * ("would wait for itself" in str(error)))
"""


@pytest.mark.parametrize(
    ("script", "when"),
    [(TIMEOUT, "before the import"), (PATCHED_INSIDE, "never")],
    ids=["timeout", "patch"],
)
def test_a_wait_under_gevent_ends_with_the_right_error(path, script, when):
    pytest.importorskip("gevent")
    assert run_script(START + script, path, True, PATCHES["gevent"], when) == "ours\n"


REAL_THREADS = """
from eventlet import tpool
def add():
    with db.transaction() as tx:
        tx["count"] = str(int(tx.get("count", 0)) + 1)
        time.sleep(0.001)
together(*[add, lambda: tpool.execute(add)] * 4)
print(int(db["count"]))
"""


def test_eventlets_real_threads_take_turns_with_its_greenlets(path):
    if importlib.util.find_spec("eventlet") is None:
        pytest.skip("eventlet is not installed")
    printed = run_script(
        START + REAL_THREADS, path, False, PATCHES["eventlet"], "before the import"
    )
    assert printed == "8\n"
