"""The benchmarks, with LevelDB's names. A workload makes its inputs before any clock starts.

In a benchmark that only reads, on one thread, the engines take turns every few thousand operations.
One that writes runs whole, because the disk would go on working for an engine that is waiting.
"""

from __future__ import annotations

import itertools
import random
import threading
import time
from argparse import Namespace
from array import array
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NoReturn

from benchlib.data import Keys, Values, zipf
from benchlib.engines import BATCH_SIZE, Engine
from benchlib.turns import Turns, on_first_core

_KEYS_AT_ONCE = {"multireadrandom": 1000, "multireadcold": 2000}
FILLS = ("fillseq", "fillrandom", "fillbatch", "load", "fillsync", "fill100K")  # each starts anew
NAMES = (
    *FILLS,
    *"overwrite deleteseq deleterandom readseq readreverse readrandom readmissing readhot".split(),
    *_KEYS_AT_ONCE,
    *"seekrandom readwhilewriting ycsba ycsbb ycsbc open compact settle stats".split(),
)
_REOPENING = ("open", "multireadcold")
_BY_TURNS = (
    *"readseq readreverse readrandom readmissing readhot multireadrandom seekrandom ycsbc".split(),
    *_REOPENING,
)
_YCSB_READ_SHARE = {"ycsba": 0.5, "ycsbb": 0.95, "ycsbc": 1.0}
_COLD_CALLS = 5
_LARGE_VALUE = 100_000
_TURN = 5000  # operations; fewer where that many values are more than
_TURN_BYTES = 50 << 20
_SCANNED_PER_OPERATION = 10


@dataclass
class Tally:
    ops: int = 0
    bytes: int = 0
    found: int | None = None
    extra: dict[str, Any] = field(default_factory=dict)


def wrong(key: bytes) -> NoReturn:
    raise SystemExit(f"db_bench: wrong value for the key {key!r}; was it written with these flags?")


class Workload:
    def __init__(self, name: str, seed: int, flags: Namespace, keys: Keys, values: Values) -> None:
        self.name = name
        self.flags = flags
        self.latencies = array("q")
        self._untimed = 0.0
        self._turn = max(1, min(_TURN, _TURN_BYTES // max(flags.value_size, 1)))
        self._turns: Turns | None = None  # while the engines take turns
        self._all_values = values.all() if name in ("readseq", "readreverse") else set()
        rng = random.Random(seed)
        numbers = self._numbers(rng)
        threads = flags.threads
        self._keys = [
            keys.make(numbers[i::threads], b"." if name == "readmissing" else b"")
            for i in range(threads)
        ]
        self._values = [values.make(numbers[i::threads]) for i in range(threads)]
        share = _YCSB_READ_SHARE.get(name)
        self._is_read = [] if share is None else [rng.random() < share for _ in self._keys[0]]
        entries = zip(self._keys, self._values, strict=True)
        self._bytes = [sum(map(len, ks)) + sum(map(len, vs)) for ks, vs in entries]

    def _numbers(self, rng: random.Random) -> Sequence[int]:
        name, num, reads = self.name, self.flags.num, self.flags.reads
        if name in ("fillseq", "fillbatch", "deleteseq"):
            return range(num)
        if name == "load":
            return array("q", rng.sample(range(num), num))
        if name in _YCSB_READ_SHARE:
            return zipf(rng, num, reads)
        if name in ("fillrandom", "overwrite", "deleterandom"):
            count, below = num, num
        elif name in ("fillsync", "fill100K"):
            count, below = max(num // 1000, 1), num
        elif name in (
            "readrandom",
            "readmissing",
            "seekrandom",
            "readwhilewriting",
            "multireadrandom",
        ):
            count, below = reads, num
        elif name == "multireadcold":
            count, below = min(reads, _COLD_CALLS * _KEYS_AT_ONCE[name]), num
        elif name == "readhot":
            count, below = reads, (num + 99) // 100
        else:
            return ()
        return array("q", (int(rng.random() * below) for _ in range(count)))

    def run(self, engine: Engine, turns: Turns) -> tuple[float, Tally]:
        """Return the seconds taken by all threads together, and what they did."""
        if self.name == "settle":
            return engine.settle(), Tally(ops=1)
        threads = (
            1 if self.name in ("open", "compact", "stats", "multireadcold") else self.flags.threads
        )
        work = self._method()
        if threads == 1 and self.name in _BY_TURNS:
            self._turns = turns
        started = time.perf_counter()
        if self.name == "readwhilewriting":
            tallies = self._beside_a_writer(engine, lambda: _on_threads(work, engine, threads))
        else:
            # A thread that an engine starts while it opens would be kept on that core too.
            keeps_core = self._turns is not None and self.name not in _REOPENING
            with on_first_core() if keeps_core else nullcontext():
                tallies = _on_threads(work, engine, threads)
        seconds = time.perf_counter() - started - self._untimed
        found = [it.found for it in tallies if it.found is not None]
        return seconds, Tally(
            sum(it.ops for it in tallies),
            sum(it.bytes for it in tallies),
            sum(found) if found else None,
            tallies[0].extra,
        )

    def _method(self) -> Callable[[Engine, int], Tally]:
        special = {
            "fillbatch": self._write_batches,
            "load": self._load,
            "multireadrandom": self._read_many,
            "multireadcold": self._read_many,
            "deleteseq": self._delete,
            "deleterandom": self._delete,
            "readseq": self._scan,
            "readreverse": self._scan,
            "seekrandom": self._seek,
            "open": self._open,
            "compact": self._compact,
            "stats": lambda engine, thread: Tally(extra={"stats": engine.describe()}),
        }
        if self.name in _YCSB_READ_SHARE:
            return self._read if self.name == "ycsbc" else self._mix
        return special.get(self.name, self._read if "read" in self.name else self._write)

    def _timed(self, operation: Callable[..., Any]) -> Callable[..., Any]:
        if not self.flags.histogram:
            return operation
        clock, record = time.perf_counter_ns, self.latencies.append

        def timed(*args: object) -> object:
            started = clock()
            result = operation(*args)
            record(clock() - started)
            return result

        return timed

    def _pause(self) -> None:
        if self._turns is not None:
            started = time.perf_counter()
            self._turns.pause()
            self._untimed += time.perf_counter() - started

    def _by_turns(self, thread: int, size: int) -> Iterator[tuple[list[bytes], list[bytes]]]:
        """A thread's keys and their values, `size` for each turn."""
        for start in range(0, len(self._keys[thread]), size):
            started = time.perf_counter()
            part = slice(start, start + size)
            keys, values = self._keys[thread][part], self._values[thread][part]
            if self._turns is not None:
                self._untimed += time.perf_counter() - started
            yield keys, values
            self._pause()

    def _cool(self, engine: Engine, reopen: bool = False) -> None:
        started = time.perf_counter()
        if reopen:  # which empties the engine's own caches and mappings
            engine.close()
            engine.open()
            for key in sorted(self._keys[0])[::100]:  # but its tables should be open
                engine.get(key)
        engine.leave_os_cache()
        self._untimed += time.perf_counter() - started

    def _getter(self, engine: Engine) -> Callable[[bytes], Any]:
        get, calls = self._timed(engine.get), itertools.cycle(range(self.flags.cold))

        def cold_get(key: bytes) -> object:
            if next(calls) == 0:
                self._cool(engine)
            return get(key)

        return cold_get if self.flags.cold else get

    def _write(self, engine: Engine, thread: int) -> Tally:
        put = self._timed(engine.put_synced if self.name == "fillsync" else engine.put)
        for key, value in zip(self._keys[thread], self._values[thread], strict=True):
            put(key, value)
        return Tally(len(self._keys[thread]), self._bytes[thread])

    def _write_batches(self, engine: Engine, thread: int) -> Tally:
        write = self._timed(engine.write_batch)
        pairs = zip(self._keys[thread], self._values[thread], strict=True)
        for _ in range(0, len(self._keys[thread]), BATCH_SIZE):
            write(itertools.islice(pairs, BATCH_SIZE))
        return Tally(len(self._keys[thread]), self._bytes[thread])

    def _load(self, engine: Engine, thread: int) -> Tally:
        engine.load(zip(self._keys[thread], self._values[thread], strict=True))
        return Tally(len(self._keys[thread]), self._bytes[thread])

    def _read_many(self, engine: Engine, thread: int) -> Tally:
        get_many, step, found = self._timed(engine.get_many), _KEYS_AT_ONCE[self.name], 0
        is_cold = self.name == "multireadcold"
        for keys, values in self._by_turns(thread, step if is_cold else max(self._turn, step)):
            if is_cold:
                self._cool(engine, reopen=True)
            for start in range(0, len(keys), step):
                asked, known = keys[start : start + step], values[start : start + step]
                for key, value, expected in zip(asked, get_many(asked), known, strict=True):
                    if value is not None:
                        found += 1
                        if value != expected:
                            wrong(key)
        return self._reads(thread, found)

    def _delete(self, engine: Engine, thread: int) -> Tally:
        delete = self._timed(engine.delete)
        for key in self._keys[thread]:
            delete(key)
        return Tally(len(self._keys[thread]))

    def _read(self, engine: Engine, thread: int) -> Tally:
        get, found = self._getter(engine), 0
        for keys, values in self._by_turns(thread, self._turn):
            for key, expected in zip(keys, values, strict=True):
                value = get(key)
                if value is not None:
                    found += 1
                    if value != expected:
                        wrong(key)
        return self._reads(thread, found)

    def _seek(self, engine: Engine, thread: int) -> Tally:
        count, new_iterator, found = 1 + self.flags.seek_nexts, engine.seek, 0
        seek = self._timed(lambda key: list(itertools.islice(new_iterator(key), count)))
        for keys, values in self._by_turns(thread, max(self._turn // 2, 1)):
            for key, expected in zip(keys, values, strict=True):
                entries = seek(key)
                if entries and entries[0][0] <= key:
                    found += 1
                    if entries[0] != (key, expected):
                        wrong(key)
        return self._reads(thread, found)

    def _mix(self, engine: Engine, thread: int) -> Tally:
        get, put, found = self._getter(engine), self._timed(engine.put), 0
        steps = zip(self._keys[thread], self._values[thread], self._is_read, strict=False)
        for key, expected, is_read in steps:
            if not is_read:
                put(key, expected)
            elif (value := get(key)) is not None:
                found += 1
                if value != expected:
                    wrong(key)
        return self._reads(thread, found)

    def _reads(self, thread: int, found: int) -> Tally:
        count = len(self._keys[thread])
        return Tally(count, self._bytes[thread] * found // max(count, 1), found)

    def _scan(self, engine: Engine, thread: int) -> Tally:
        """Looks at one entry in 64, as checking each would cost as much as reading it."""
        count, sampled, size = 0, 0, 0
        entries = itertools.islice(engine.scan(self.name == "readreverse"), self.flags.reads)
        numbered, before = enumerate(entries, 1), -1
        while count > before:
            before = count
            for count, (key, value) in itertools.islice(
                numbered, self._turn * _SCANNED_PER_OPERATION
            ):
                if count & 63 == 1:
                    sampled += 1
                    size += len(key) + len(value)
                    if value not in self._all_values:
                        wrong(key)
            self._pause()
        return Tally(count, size * count // max(sampled, 1), count)

    def _open(self, engine: Engine, thread: int) -> Tally:
        count = min(max(self.flags.num // 10_000, 1), 100)
        for _ in range(count):
            engine.close()
            engine.open()
            self._pause()
        return Tally(count)

    def _compact(self, engine: Engine, thread: int) -> Tally:
        engine.compact()
        return Tally(1)

    def _beside_a_writer(self, engine: Engine, read: Callable[[], list[Tally]]) -> list[Tally]:
        done = threading.Event()

        def write() -> float:
            started, count, put = time.perf_counter(), 0, engine.put
            while not done.is_set():
                for key, value in zip(
                    reversed(self._keys[0]), reversed(self._values[0]), strict=True
                ):
                    put(key, value)
                    count += 1
                    if count & 255 == 0 and done.is_set():
                        break
            return (time.perf_counter() - started) * 1e6 / max(count, 1)

        with ThreadPoolExecutor(1) as pool:
            writer = pool.submit(write)
            try:
                tallies = read()
            finally:
                done.set()
            tallies[0].extra["writer_micros_per_op"] = writer.result()
        return tallies


def _on_threads(work: Callable[[Engine, int], Tally], engine: Engine, count: int) -> list[Tally]:
    if count == 1:
        return [work(engine, 0)]
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda thread: work(engine, thread), range(count)))


def prepare(flags: Namespace) -> list[Workload]:
    keys = Keys(flags.num, *flags.key_size)
    usual = values = Values(flags.value_size, flags.compression_ratio)
    workloads = []
    for seed, name in enumerate(flags.benchmarks):
        if name in FILLS and flags.use_existing_db:
            continue
        if name in FILLS:  # what follows reads what this one wrote
            values = Values(_LARGE_VALUE, flags.compression_ratio) if name == "fill100K" else usual
        workloads.append(Workload(name, seed, flags, keys, values))
    return workloads
