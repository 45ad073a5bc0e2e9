"""python -m support.kill_sweep FOLDER COMPANY STRIDE HISTORY: the program behind test_kills.py.

For each n it forks a victim, which works through a fixed history and dies before its n-th step.
It prints how often each kind of step was the last.
"""

import collections
import itertools
import json
import mmap
import os
import random
import shutil
import sys
import time
import traceback
from pathlib import Path

import minilsm
from minilsm import fs
from minilsm.db.sharing.side_file import KEEPER_WORD
from minilsm.fs.locking import lock_posix

from support import engine
from support.sharers import share, unused_tables
from support.stores import contents, expiring, key, unexpired

KINDS = ["write", "fsync", "replace", "unlink", "ftruncate", "lock", "store"]
FIRST = {key(i): b"first" * 10 for i in range(60)}
rng = random.Random(0)
ORDINARY = [  # a method, and what it writes; None deletes
    ("put", {b"a": b"1"}),
    ("transaction", {b"a": b"2", b"b": b"2"}),
    ("put", {b"long": rng.randbytes(40_000)}),
    ("put", {b"a": b"3"}),  # which switches memtables
    ("synced", {b"long": None}),
    ("load", {key(i): rng.randbytes(400) for i in rng.sample(range(90), 90)}),
    ("delete_range", {key(i): None for i in range(10, 90)}),
    ("compact", {}),
    ("put", {b"a": b"4"}),
    ("close", {}),
]
# The victim's clock stands at 0 until it waits. Everyone else's has passed LATER.
LATER = 100
EXPIRING = [
    ("namespace", {}),
    ("put", {key(1): expiring(b"hides the first", 10)}),
    ("load", {key(i): expiring(bytes(400), 10 if i % 4 else 9e9) for i in range(30, 90)}),
    ("transaction", {key(2): expiring(b"", 10), b"a": b"1"}),
    ("wait", {}),
    ("flush", {}),
    ("compact", {}),
    ("close", {}),
]
HISTORIES = {"ordinary": ORDINARY, "expiring": EXPIRING}


def states_of(history):
    states = itertools.accumulate([it for _, it in history], dict.__or__, initial=FIRST)
    return [live({name: it for name, it in state.items() if it is not None}) for state in states]


def live(entries):
    return unexpired(dict(entries.items()), LATER)


def perform(db, method, writes):
    if method == "put":
        db.put(*next(iter(writes.items())))
    elif method == "synced":
        db.delete(next(iter(writes)), sync=True)
    elif method == "transaction":
        with db.transaction() as tx, db.snapshot():
            for item in writes.items():
                tx.put(*item)
    elif method == "load":
        db.load(writes)
    elif method == "delete_range":
        db.delete_range(min(writes), key(90))
    elif method == "namespace":
        time.time = lambda: 0
        db.namespace("", ttl=10)
    elif method == "wait":
        time.time = lambda: LATER
    else:
        getattr(db, method)()


def die_before(point, notes):
    """notes[0] becomes the kind of that step, counted from 1."""
    steps, write, map_words = itertools.count(), os.write, fs.map_words

    def step(kind):
        if next(steps) == point:
            notes[0] = KINDS.index(kind) + 1
            os._exit(9)

    def watched(kind, call):
        return lambda *args, **more: (step(kind), call(*args, **more))[1]

    def write_in_halves(fd, data):
        step("write")
        done = write(fd, data[: len(data) // 2])
        step("write")
        return done + write(fd, data[done:])

    class Words:
        def __init__(self, *args):
            self.words = map_words(*args)

        def __getitem__(self, index):
            return self.words[index]

        def __setitem__(self, index, value):
            if index != KEEPER_WORD:  # which nothing in the protocol reads
                step("store")
            self.words[index] = value

    for name in ("fsync", "replace", "unlink", "ftruncate"):
        setattr(os, name, watched(name, getattr(os, name)))
    os.fdatasync, os.write, fs.map_words = os.fsync, write_in_halves, Words
    for name in ("try_lock_bytes", "unlock_bytes"):
        setattr(lock_posix, name, watched("lock", getattr(lock_posix, name)))
    prepare = lock_posix.prepare_calls
    lock_posix.prepare_calls = lambda *args: tuple(watched("lock", it) for it in prepare(*args))


def be_the_victim(path, point, notes, history):
    try:
        die_before(point, notes)
        db = share(path)
        for method, writes in history:
            perform(db, method, writes)
            notes[1] += 1
        os._exit(0)
    finally:
        traceback.print_exc()
        os._exit(1)


def kill_at(path, point, company, history):
    """Return the kind of the step, or None if the history has no such step."""
    with share(path) as db:
        db.load(FIRST)
    other = None if company == "nobody" else share(path, read_only=company == "a reader")
    snapshot = None if other is None else other.snapshot()
    notes = mmap.mmap(-1, 2)
    if os.fork() == 0:
        be_the_victim(path, point, notes, history)
    assert os.waitstatus_to_exitcode(os.wait()[1]) == (9 if notes[0] else 0)
    allowed = states_of(history)[notes[1] : notes[1] + 2]
    assert live(contents(path)) in allowed
    seen = allowed[0] if other is None else live(other)
    assert seen in allowed
    writer = other if company == "a writer" else share(path)
    writer.put(b"after", b"")
    found = live(writer)
    assert found.pop(b"after") == b"" and found in allowed[allowed.index(seen) :]
    if other is not None:
        assert (dict(snapshot), live(other)) == (FIRST, {**found, b"after": b""})
        snapshot.close()
    writer.compact()
    assert not unused_tables(path, writer)
    writer.close()
    if other is not None:
        assert not (path / "lost").exists()
        other.close()
    assert live(contents(path)) == {**found, b"after": b""}
    assert notes[0] or contents(path) == live(contents(path))  # the victim's compact() has run
    assert minilsm.verify(path).problems == ()
    shutil.rmtree(path)
    return KINDS[notes[0] - 1] if notes[0] else None


def main(folder, company, stride, history):
    runner = engine.do_without_threads()  # so that the steps are the same in every run
    os.fsync = os.fdatasync = lambda fd: None
    killed = collections.Counter()
    for point in itertools.count(0, int(stride)):
        runner.restart(engine.UNEVEN)
        print("step", point, file=sys.stderr)
        if (kind := kill_at(Path(folder, "db"), point, company, HISTORIES[history])) is None:
            break
        killed[kind] += 1
    print(json.dumps(killed))


if __name__ == "__main__":
    main(*sys.argv[1:])
