"""close() beside other threads: they get ClosedError, and nothing else goes wrong."""

import itertools
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import minilsm
from minilsm import DB, ClosedError, fs

from support import engine
from support.sharers import share
from support.stores import TINY, contents, fill, key, open_files

READS = {
    "get": lambda db, name: db.get(name),
    "scan": lambda db, name: next(db.items(name), None),
    "snapshot": lambda db, name: db.snapshot().get(name),
}
WRITES = {
    "put": lambda db, name: db.put(name, bytes(300), sync=name < key(30)),
    "transaction": lambda db, name: db.setdefault(name + b"+"),
    "load": lambda db, name: db.load((key(-n % 600), bytes(100)) for n in range(600)),
    "compact": lambda db, name: db.compact(),
}


def until_closed(db, call):
    with suppress(ClosedError):
        for number in itertools.count():
            call(db, key(number * 37 % 600))


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["writer", "sharer", "reading sharer"])
def test_threads_beside_close_get_only_closed_error(path, restless, monkeypatch, caplog, kind):
    monkeypatch.setattr("minilsm.db.lifecycle.helper._IDLE_SECONDS", 0.0005)
    monkeypatch.setattr("minilsm.db.lifecycle.helper._POLL_SECONDS", 0.0005)
    options = {"shared": kind != "writer", "read_only": kind == "reading sharer", **TINY}
    calls = [*READS.values(), *([] if options["read_only"] else WRITES.values())]
    rng = random.Random(0)
    with DB.open(path, **TINY) as db:
        fill(db, 600)
    with ThreadPoolExecutor(5) as pool:
        for _ in range(60 if minilsm.COMPILED else 15):
            db = DB.open(path, max_open_files=16, **options)
            users = [pool.submit(until_closed, db, rng.choice(calls)) for _ in range(3)]
            time.sleep(rng.random() / 100)
            for future in [pool.submit(db.close), pool.submit(db.close), *users]:
                future.result()
    assert caplog.text == ""
    assert minilsm.verify(path).problems == ()


def test_a_table_that_is_opened_just_as_a_sharer_closes_gives_closed_error(path, monkeypatch):
    def close_first(file, name):
        if name.endswith(".ldb"):
            reader.close()
        open_file(file, name)

    with share(path) as db:
        db.load({b"k": bytes(5000)})
    reader, open_file = share(path, read_only=True), fs.ReadFile.__init__
    monkeypatch.setattr(fs.ReadFile, "__init__", close_first)
    with pytest.raises(ClosedError):
        reader.get(b"k")


def test_a_load_creates_no_file_once_close_has_returned(path, no_helper, monkeypatch):
    """The next opening may give the same number to a table of its own."""

    def check_held(file, name, *args):
        if name.endswith(".ldb"):
            is_held.append(engine.mutex(db).locked())
        create(file, name, *args)

    is_held, create = [], fs.WriteFile.__init__
    with DB.open(path, **TINY) as db:
        monkeypatch.setattr(fs.WriteFile, "__init__", check_held)
        db.load((key(-n % 600), bytes(100)) for n in range(600))
    assert len(is_held) > 10 and all(is_held)


def test_two_closes_that_wait_for_another_sharer_both_end(path):
    with share(path) as other, ThreadPoolExecutor(2) as pool:
        db, started = share(path), threading.Barrier(3)
        model = fill(db, 200)
        with other.transaction():
            closes = [pool.submit(lambda: (started.wait(), db.close())) for _ in range(2)]
            started.wait()
            time.sleep(0.05)
            assert not any(it.done() for it in closes)
        for future in closes:
            future.result()
    assert (contents(path), open_files(path)) == (model, [])
