"""A caller that waits for another process holds no lock meanwhile."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import minilsm

from support import engine
from support.sharers import PRELUDE, share
from support.stores import contents, eventually, run_script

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
threading.Thread(target=app.db.{call}, args=("never", ""), daemon=True).start()
while not engine.turns_queued(app.db): time.sleep(0.01)
del app
"""
    assert run_script(PRELUDE + script, path) == ""
    assert contents(path) == {b"last": b""}
