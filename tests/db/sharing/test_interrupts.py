"""Ctrl-C anywhere in a sharer's calls leaves it usable, and the others too."""

import gc
import random
import shutil
import sys
from contextlib import suppress

import pytest

import minilsm

from support import engine
from support.interrupts import interrupt_at
from support.sharers import share
from support.stores import STRIDE, contents, fill, key, open_files

pytestmark = [pytest.mark.sweep, pytest.mark.interpreted]


def write_and_read(first, second, states):
    for i in range(24):
        states.append({**states[-1], key(i * 7 % 20): key(i) * 40, b"last": key(i)})
        db = first if i % 3 else second
        with (db.transaction if i % 2 else db.write_batch)(sync=i % 8 == 0) as batch:
            batch.put(key(i * 7 % 20), key(i) * 40)
            batch.put(b"last", key(i))
        assert next(first.values(b"last")) == key(i)
    second.compact()


def test_in_writes_and_reads(path, no_helper):
    def attempt(count):
        states = [{}]
        with share(path) as first, share(path) as second:
            events = interrupt_at(count)
            with suppress(KeyboardInterrupt):
                write_and_read(first, second, states)
            sys.setprofile(None)
            for db in (first, second):
                engine.release_write_lock(db)
            with first.transaction():
                found = dict(first.items())
            assert found == dict(second.items()) and found in states[-2:]
            model = {**found, **fill(second, 15, 200)}
            first.compact()
            assert dict(first.items()) == dict(second.items()) == model
        assert (contents(path), open_files(path)) == (model, [])
        assert minilsm.verify(path).problems == ()
        shutil.rmtree(path)
        return next(events)

    for count in random.Random(0).sample(range(attempt(-1)), 450 // STRIDE):
        attempt(count)


@pytest.mark.parametrize("read_only", [False, True])
def test_in_opening_and_closing(path, no_helper, read_only):
    def attempt(count):
        events = interrupt_at(count)
        with suppress(KeyboardInterrupt):
            db = share(path, read_only=read_only)
            db.close()
        sys.setprofile(None)
        db = None  # only now, as a finalizer cannot pass Ctrl-C on
        minilsm.DB.open(path, lock_timeout=60).close()
        if open_files(path):  # the exception may be in a cycle with a log
            gc.collect()
        assert open_files(path) == []
        return next(events)

    with share(path) as db:
        db.put(b"k", b"v")
    for count in random.Random(0).sample(range(attempt(-1)), 300 // STRIDE):
        attempt(count)
    assert contents(path) == {b"k": b"v"}
