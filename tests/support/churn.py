"""python -m support.churn FOLDER KIND ROUNDS: open and close a handle beside threads that use it.

The program behind test_churn.py. It fails only by crashing, or by an error that is not minilsm's.
"""

import os
import random
import sys
import threading
import time
import traceback
from contextlib import suppress

import minilsm
from minilsm import plyvel
from minilsm.db.lifecycle import helper

SMALL = {"write_buffer_size": 8192, "max_file_size": 4096, "max_open_files": 16}
KINDS = {
    "writer": lambda path: minilsm.open(path, **SMALL),
    "mapped-writer": lambda path: minilsm.open(path, mmap=True, **SMALL),
    "reader": lambda path: minilsm.open(path, "r", **SMALL),
    "sharer": lambda path: minilsm.open(path, shared=True, **SMALL),
    "reading-sharer": lambda path: minilsm.open(path, "r", shared=True, mmap=True, **SMALL),
    "plyvel": lambda path: plyvel.DB(path, write_buffer_size=8192),
}


def any_key():
    return b"%d" % random.randrange(300)


def read(db):
    db.get(any_key())
    with db.snapshot() as snapshot:
        snapshot.get(any_key())
    with db.iterator() if isinstance(db, plyvel.DB) else db.items(any_key()) as items:
        next(items, None)


def write(db):
    db.put(any_key(), random.randbytes(100))
    with db.write_batch() if isinstance(db, plyvel.DB) else db.transaction() as group:
        group.put(any_key(), b"")


def main(path, kind, rounds):
    random.seed(0)
    helper._IDLE_SECONDS = helper._POLL_SECONDS = 0.0005  # so that it often wakes during close()
    sys.setswitchinterval(1e-4)
    with minilsm.open(path, **SMALL) as db:
        db.load((b"%d" % it, random.randbytes(100)) for it in range(300))
    # A handle that cannot write has another beside it that does.
    other = minilsm.open(path, shared="sharer" in kind, **SMALL) if "read" in kind else None
    current = [KINDS[kind](path)]

    def repeat(action, own):
        try:
            while current:
                # plyvel's error for "closed" is RuntimeError.
                with suppress(minilsm.Error, plyvel.Error, *[RuntimeError] * (kind == "plyvel")):
                    for db in current[:] if own is None else [own]:
                        action(db)
                time.sleep(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)

    jobs = [(read, None), (read, None), (write, other)]
    threads = [threading.Thread(target=repeat, args=it) for it in jobs]
    for thread in threads:
        thread.start()
    try:
        for _ in range(rounds):
            time.sleep(random.uniform(0, 0.002))
            current[0].close()
            current[0] = KINDS[kind](path)
    finally:
        current.pop().close()
    for thread in threads:
        thread.join()
    if other is not None:
        other.close()
    print(rounds, "rounds,", len(minilsm.verify(path).problems), "problems")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
