"""The stress test of a database with one writer, which is killed beside reader processes.

The history is a function of the seed: batch n writes a few keys, and n under a key of its own.
So whatever n a process finds, it knows exactly what every other key must hold.
"""

from __future__ import annotations

import argparse
import ctypes
import multiprocessing
import random
import sys
import time
from collections.abc import Iterator
from typing import Any

import minilsm
from minilsm import DB, StaleError

_COUNTER = b"count"
_KEYS = 2000


def _batch(seed: int, number: int) -> Iterator[tuple[bytes, bytes | None]]:
    rng = random.Random(seed << 40 | number)
    for _ in range(rng.randint(1, 4)):
        size = 50_000 if rng.random() < 0.002 else rng.randrange(100)
        yield b"%06d" % rng.randrange(_KEYS), None if size < 15 else rng.randbytes(size) * 2
    yield _COUNTER, b"%d" % number


class Model:
    """The database after `number` batches."""

    def __init__(self, seed: int) -> None:
        self.seed, self.number = seed, 0
        self.entries: dict[bytes, bytes] = {}

    def check(self, db: DB, acknowledged: int) -> None:
        found = dict(db.items())
        number = int(found.get(_COUNTER, 0))
        if number < max(acknowledged, self.number):
            sys.exit(
                f"lost: batch {max(acknowledged, self.number)} was there, and now only {number}"
            )
        while self.number < number:
            self.number += 1
            for key, value in _batch(self.seed, self.number):
                if value is None:
                    self.entries.pop(key, None)
                else:
                    self.entries[key] = value
        some_keys = (b"%06d" % i for i in range(number % 20, _KEYS, 20))
        if found != self.entries or any(db.get(it) != found.get(it) for it in some_keys):
            sys.exit(f"misread: the database is not what {number} batches make")


def _write(path: str, seed: int, acknowledged: Any, started: Any) -> None:
    started.value = 1
    with DB.open(path, write_buffer_size="64KiB", max_file_size="16KiB") as db:
        number = int(db.get(_COUNTER, 0))
        while True:
            number += 1
            with db.write_batch(sync=number % 500 == 0) as batch:
                for key, value in _batch(seed, number):
                    batch.delete(key) if value is None else batch.put(key, value)
            acknowledged.value = number
            if number % 3000 == 0:
                db.compact()


def _read(path: str, seed: int, acknowledged: Any, checks: Any, stop: Any) -> None:
    model = Model(seed)
    with DB.open(path, read_only=True) as db:
        while not stop.value:
            before = acknowledged.value
            try:
                db.refresh()
                model.check(db, before)
            except StaleError:
                continue
            checks.value += 1


def run(path: str, flags: argparse.Namespace) -> str:
    context = multiprocessing.get_context("spawn")
    rng, model = random.Random(flags.seed), Model(flags.seed)
    # Shared without locks, which a killed process could leave held.
    acknowledged, started, stop, *checks = (
        context.RawValue(ctypes.c_int64) for _ in range(3 + flags.readers)
    )
    DB.open(path, error_if_exists=True).close()
    readers = [
        context.Process(target=_read, args=(path, flags.seed, acknowledged, it, stop), daemon=True)
        for it in checks
    ]
    for reader in readers:
        reader.start()
    for _ in range(flags.kills):
        started.value = 0
        writer = context.Process(target=_write, args=(path, flags.seed, acknowledged, started))
        writer.start()
        while not started.value and writer.is_alive():
            time.sleep(0.001)
        time.sleep(rng.random() * rng.choice([0.01, 0.3, 0.3]))  # some die while recovering
        survived = writer.is_alive()
        writer.kill()
        writer.join()
        if not survived or not all(reader.is_alive() for reader in readers):
            sys.exit("a writer or a reader failed")
        with DB.open(path, read_only=True) as db:
            model.check(db, acknowledged.value)
    stop.value = 1
    for reader in readers:
        reader.join()
    if any(reader.exitcode for reader in readers) or minilsm.verify(path).problems:
        sys.exit("a reader failed, or verify found problems")
    return (
        f"{flags.kills} kills, {acknowledged.value} batches acknowledged, "
        f"{sum(it.value for it in checks)} full checks by readers: nothing lost or misread"
    )
