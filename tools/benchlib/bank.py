"""The stress test of a shared database.

    account/N            a balance; all of them add up to the same sum at every moment
    transfers/W, puts/W  how many of those writer W has made
    range/W/G/I          entry I of writer W's load number G; its value is the size of that load

Each writer notes in shared memory what has been acknowledged to it. A check reads those notes
first, and must then find at least that much in the database.
"""

from __future__ import annotations

import ctypes
import importlib.util
import multiprocessing
import os
import random
import signal
import sys
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import minilsm
from minilsm import DB

_ACCOUNTS, _BALANCE = 30, 1000
_PATIENCE = 120  # seconds without progress that count as a hang


class Notes(ctypes.Structure):
    """Of one process. They have no lock, which a killed process could leave held."""

    _fields_ = tuple(
        (name, ctypes.c_int64)
        for name in ("steps", "transfers", "puts", "loading", "loaded", "deleting", "deleted")
    )


def _open(path: str, read_only: bool) -> DB:
    return DB.open(
        path, shared=True, read_only=read_only, write_buffer_size="8KiB", max_file_size="4KiB"
    )


def _transfer(db: DB, me: int, notes: Notes, rng: random.Random) -> None:
    source, target = (f"account/{it}" for it in rng.sample(range(_ACCOUNTS), 2))
    with db.transaction(sync=rng.random() < 0.01) as tx:
        amount, count = rng.randrange(50), int(tx.get(f"transfers/{me}", b"0")) + 1
        tx[source] = f"{int(tx[source]) - amount:{rng.randrange(200)}}"  # padded with spaces
        tx[target] = str(int(tx[target]) + amount)
        tx[f"transfers/{me}"] = str(count)
    notes.transfers = count


def _put(db: DB, me: int, notes: Notes, rng: random.Random) -> None:
    db.put(f"puts/{me}", f"{notes.puts + 1:{rng.choice([1] * 30 + [40_000])}}")
    notes.puts += 1


def _load(db: DB, me: int, notes: Notes, rng: random.Random) -> None:
    notes.loading += 1
    size = rng.choice([5, 300, 1500])  # through the log, as one chunk, and as several
    db.load((f"range/{me}/{notes.loading:09}/{i}", str(size)) for i in range(size))
    notes.loaded = notes.loading


def _delete(db: DB, me: int, notes: Notes, rng: random.Random) -> None:
    notes.deleting = notes.loading
    db.delete_range(prefix=f"range/{me}/")
    notes.deleted = notes.deleting


def _compact(db: DB, me: int, notes: Notes, rng: random.Random) -> None:
    db.compact()


def _write(path: str, me: int, everyone: Any, seed: float) -> None:
    rng, notes = random.Random(seed), everyone[me]
    weights = {_transfer: 200, _put: 100, _load: 2, _delete: 3, _compact: 0.5}
    while True:
        with _open(path, False) as db:
            for step in rng.choices(list(weights), list(weights.values()), k=rng.randrange(1000)):
                step(db, me, notes, rng)
                notes.steps += 1


def _read(path: str, me: int, everyone: Any, seed: float) -> None:
    rng = random.Random(seed)
    while True:
        with _open(path, True) as db:
            for _ in range(rng.randrange(30)):
                _check_database(db, everyone)
                with db.snapshot() as snapshot:
                    accounts = dict(snapshot.items(prefix="account/"))
                    time.sleep(rng.random() * 0.05)
                    if snapshot.get_many(accounts) != list(accounts.values()):
                        sys.exit("misread: a snapshot has changed")
                everyone[me].steps += 1


def _check_database(db: DB, everyone: Any) -> None:
    for me, notes in enumerate(everyone):
        if notes.puts > int(db.get(f"puts/{me}", b"0")):
            sys.exit(f"unseen: a get missed a put of writer {me}")
    _check(db.items, everyone)


def _check(
    read_all: Callable[[], Iterable[tuple[bytes, bytes]]], everyone: Any
) -> Mapping[bytes, bytes]:
    before = [Notes.from_buffer_copy(it) for it in everyone]
    found = dict(read_all())
    if sum(int(found[b"account/%d" % it]) for it in range(_ACCOUNTS)) != _ACCOUNTS * _BALANCE:
        sys.exit("wrong sum")
    entries = [
        (name.split(b"/"), size) for name, size in found.items() if name.startswith(b"range")
    ]
    loads = Counter((int(name[1]), int(name[2]), int(size)) for name, size in entries)
    for (me, number, size), count in loads.items():
        if count != size or number <= before[me].deleted:
            sys.exit(f"misread: load {number} of writer {me} is there in part, or was deleted")
    for me, notes in enumerate(before):
        for name in ("transfers", "puts"):
            if int(found.get(f"{name}/{me}".encode(), 0)) < getattr(notes, name):
                sys.exit(f"lost: one of the {name} of writer {me}")
        is_there = any(it[:2] == (me, notes.loaded) for it in loads)
        if not is_there and notes.loaded > everyone[me].deleting:
            sys.exit(f"lost: load {notes.loaded} of writer {me}")
    return found


class _Crowd:
    """The writers, and after them the readers."""

    def __init__(self, path: str, flags: Namespace) -> None:
        self._path, self._writers = path, flags.writers
        self._context = multiprocessing.get_context("spawn")
        self.rng = random.Random(flags.seed)
        self.everyone: Any = self._context.RawArray(Notes, flags.writers + flags.readers)
        self.processes = [self._start(it) for it in range(len(self.everyone))]

    def replace(self, victims: Iterable[int]) -> None:
        self.kill(victims)
        for me in victims:
            self.processes[me] = self._start(me)

    def kill(self, victims: Iterable[int]) -> None:
        self._check_alive()
        for me in victims:
            self.processes[me].kill()
        for me in victims:
            self.processes[me].join()

    def wait_for_progress(self, members: Iterable[int]) -> None:
        deadline = time.monotonic() + _PATIENCE
        for me, steps in [(it, self.everyone[it].steps) for it in members]:
            while self.everyone[me].steps == steps:
                self._check_alive()
                if time.monotonic() > deadline:
                    sys.exit(f"hang: process {me} makes no progress")
                time.sleep(0.002)

    def stop_for_a_while(self, victim: int) -> None:
        """Whatever a stopped process holds, a reader goes on."""
        if sys.platform != "win32":
            with _open(self._path, True) as db:
                pid = self.processes[victim].pid
                os.kill(pid, signal.SIGSTOP)
                time.sleep(self.rng.random() * 0.2)
                _check_database(db, self.everyone)
                os.kill(pid, signal.SIGCONT)

    def _start(self, me: int) -> Any:
        arguments = self._path, me, self.everyone, self.rng.random()
        target = _write if me < self._writers else _read
        process = self._context.Process(target=target, args=arguments, daemon=True)
        process.start()
        return process

    def _check_alive(self) -> None:
        if not all(it.is_alive() for it in self.processes):
            sys.exit("a writer or a reader failed")


def _check_the_end(path: str, everyone: Any) -> str:
    """Every process has been killed. Other programs must be able to open what is left."""
    with DB.open(path, read_only=True) as db:
        found = _check(db.items, everyone)
    if minilsm.verify(path).problems:
        sys.exit("verify found problems")
    if importlib.util.find_spec("plyvel") is None:
        return "plyvel is not installed"
    import plyvel

    with plyvel.DB(path, paranoid_checks=True) as theirs:
        if dict(theirs) != found:
            sys.exit("plyvel reads something else")
    return "plyvel agrees"


def run(path: str, flags: Namespace) -> str:
    with _open(path, False) as db:
        db.update((f"account/{it}", str(_BALANCE)) for it in range(_ACCOUNTS))
    crowd = _Crowd(path, flags)
    rng, members = crowd.rng, range(len(crowd.everyone))
    for kill in range(flags.kills):
        # Every process has to show progress now and then. In between, some die while they open.
        crowd.wait_for_progress(members if kill % 4 == 0 else [rng.randrange(flags.writers)])
        time.sleep(rng.random() * 0.1)
        if rng.random() < 0.2:
            crowd.stop_for_a_while(rng.choice(members))
        is_writer = rng.random() < 0.7
        victim = rng.randrange(flags.writers if is_writer else len(members))
        crowd.replace(members if rng.random() < 0.03 else [victim])
    crowd.wait_for_progress(members)
    crowd.kill(members)
    verdict, notes = _check_the_end(path, crowd.everyone), list(crowd.everyone)
    return (
        f"{flags.kills} kills, {sum(it.transfers for it in notes)} transfers and "
        f"{sum(it.steps for it in notes[: flags.writers])} writes in all acknowledged, "
        f"{sum(it.steps for it in notes[flags.writers :])} full checks by readers: "
        f"nothing lost or misread, and {verdict}"
    )
