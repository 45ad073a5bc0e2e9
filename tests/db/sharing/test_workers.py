"""A shared handle in forked children, worker pools and a web server."""

import http.client
import os
import pickle
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.sharers import PRELUDE, paused, share
from support.stores import REPOSITORY, child_environment, contents, python, run_script

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
QUIET = "import warnings; warnings.simplefilter('ignore')\n"


def test_a_pickled_handle_opens_the_same_database(path):
    with share(path, error_if_exists=True) as db, pickle.loads(pickle.dumps(db)) as copy:
        copy.put(b"k", b"v")
        assert db[b"k"] == b"v"


FORKS = """
import threading
db, stop = share(), threading.Event()
def count(times):
    for _ in range(times):
        with db.transaction() as tx: tx["count"] = str(int(tx.get("count", b"0")) + 1)
def churn():
    while not stop.is_set(): db.put(random.randbytes(2).hex(), bytes(200)); db.get("count")
thread = threading.Thread(target=churn); thread.start()
snapshot, children = db.snapshot(), []
for i in range(6):
    if (pid := os.fork()) == 0:
        assert not db.closed
        try: snapshot.get("count"); os._exit(1)
        except minilsm.ClosedError: pass
        if i == 0: db.close(); os._exit(int(not db.closed))
        count(20)
        if i % 2: db.close()
        os._exit(0)
    children.append(pid)
    count(5)
assert [os.waitpid(it, 0)[1] for it in children] == [0] * 6
stop.set(); thread.join()
print(int(db["count"]), snapshot.get("count"))
"""


@needs_fork
def test_children_forked_beside_a_writing_thread_use_the_same_handle(path):
    assert run_script(QUIET + PRELUDE + FORKS, path).split() == ["130", "None"]


IN_A_TRANSACTION = """
db = share()
try:
    with db.transaction() as tx:
        tx["parent"] = "1"
        if os.fork() == 0:
            tx["child"] = "1"
        time.sleep(0.2)
        assert "after" not in db
except minilsm.ClosedError:
    db["after"] = db["parent"] if db.setdefault("parent", "too early") else ""
    os._exit(0)
assert os.wait()[1] == 0
"""


@needs_fork
def test_a_child_forked_in_a_transaction_neither_has_it_nor_ends_it(path):
    run_script(QUIET + PRELUDE + IN_A_TRANSACTION, path)
    assert contents(path) == {b"parent": b"1", b"after": b"1"}


@needs_fork
def test_an_idle_child_does_not_keep_a_killed_parents_locks(path):
    script = """
with share().transaction():
    if os.fork() == 0: pause(); os._exit(0)
    time.sleep(300)
"""
    with paused(path, QUIET + script) as parent:
        parent.kill(), parent.wait()
        with share(path) as db:
            db.put(b"k", b"v")
    assert contents(path) == {b"k": b"v"}


@needs_fork
def test_a_fork_that_skips_pythons_handlers_is_refused(path):
    script = """
import ctypes
db = share()
engine.stop_helper(db); time.sleep(0.1)
if ctypes.PyDLL(None).fork() == 0:
    try: db.put("k", "v")
    except minilsm.ClosedError as error: print(error, flush=True)
    os._exit(0)
os.wait()
"""
    assert "fork handlers" in run_script(PRELUDE + script, path)


POOLS = """
import multiprocessing, sys
import minilsm

def count(db):
    for _ in range(25):
        with db.transaction() as tx:
            tx["count"] = str(int(tx.get("count", b"0")) + 1)

if __name__ == "__main__":
    with minilsm.open("db", shared=True) as db:
        if sys.argv[1] == "joblib":
            import joblib
            joblib.Parallel(2)(joblib.delayed(count)(db) for _ in range(8))
        elif sys.argv[1] == "dask":
            from dask.distributed import Client
            with Client(n_workers=2, dashboard_address=None, host="127.0.0.1") as client:
                client.gather([client.submit(count, db, pure=False) for _ in range(8)])
        else:
            with multiprocessing.get_context("spawn").Pool(2) as pool:
                pool.map(count, [db] * 8)
        print(int(db["count"]))
"""


@pytest.mark.parametrize(
    "pool",
    ["multiprocessing", *(pytest.param(it, marks=pytest.mark.peers) for it in ("joblib", "dask"))],
)
def test_worker_pools_count_exactly(tmp_path, pool):
    pytest.importorskip(pool)
    (tmp_path / "program.py").write_text(POOLS)
    result = python("program.py", pool, cwd=tmp_path, text=True)
    assert result.stdout.split() == ["200"], result.stderr


@needs_fork
@pytest.mark.peers
@pytest.mark.parametrize("preload", [[], ["--preload"]], ids=["", "preload"])
def test_gunicorn_serves_the_manuals_counter(tmp_path, preload):
    def visit(_):
        connection = http.client.HTTPConnection(*address, timeout=120)
        connection.request("GET", "/")
        count = int(connection.getresponse().read())
        connection.close()
        return count

    pytest.importorskip("gunicorn")
    manual = (REPOSITORY / "docs" / "recipes.md").read_text("utf-8")
    (tmp_path / "counter.py").write_text(re.search(r"(?s)```py\n(.*?)```", manual)[1])
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address, fd = listener.getsockname(), listener.fileno()
        command = [sys.executable, "-m", "gunicorn", "-w4", f"-bfd://{fd}", *preload, "counter:app"]
        environment = {
            **child_environment(),
            "HOME": str(tmp_path),
            "XDG_RUNTIME_DIR": str(tmp_path),
        }
        with subprocess.Popen(command, cwd=tmp_path, env=environment, pass_fds=[fd]) as server:
            try:
                with ThreadPoolExecutor(8) as pool:
                    assert sorted(pool.map(visit, range(1000))) == list(range(1, 1001))
            finally:
                server.terminate()
    assert contents(tmp_path / "visits") == {b"count": b"1000"}
