"""Benchmarks in which several processes use one database at the same time.

Each benchmark starts from a new database, which already has --num entries if it reads. The
processes share the operations, and the time runs from the first one's start to the last one's end.
"""

from __future__ import annotations

import multiprocessing
import os
import random
import shutil
import time
from argparse import Namespace
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from typing import Any

from benchlib.btrees import Lmdb
from benchlib.data import Keys, Values
from benchlib.engines import Engine, Minilsm
from benchlib.runner import Row


class _Shared(Minilsm):
    durability = f"shared=True; {Minilsm.durability}"
    extra_options = (("shared", True),)


class _Unshared(Minilsm):
    durability = "minilsm with read_only=True and no sharing, so it runs only readrandom"
    extra_options = (("read_only", True),)


ENGINES: dict[str, type[Engine]] = {"minilsm": _Shared, "unshared": _Unshared, "lmdb": Lmdb}
# For each step of a benchmark: how many reads it does, and whether a write follows them.
BENCHMARKS = {"fillrandom": (0, True), "readmostly": (9, True), "readrandom": (1, False)}


def _work(
    engine_name: str, path: str, name: str, flags: Namespace, share: int, seed: int, barrier: Any
) -> tuple[float, float, int]:
    """Return when it began and ended, and how many of its reads found the right value."""
    reads, writes = BENCHMARKS[name]
    rng = random.Random(seed)
    keys, values = (
        Keys(flags.num, *flags.key_size),
        Values(flags.value_size, flags.compression_ratio),
    )
    written = [rng.randrange(flags.num) for _ in range(share * writes)]
    asked = [rng.randrange(flags.num) for _ in range(share * reads)]
    pairs = list(zip(keys.make(written), values.make(written), strict=True))
    questions = list(zip(keys.make(asked), values.make(asked), strict=True))
    groups = [questions[i * reads : (i + 1) * reads] for i in range(share * writes)]
    engine = ENGINES[engine_name](path, flags)
    get, put, found = engine.get, engine.put, 0
    barrier.wait()
    began = time.perf_counter()
    for group, (key, value) in zip(groups, pairs, strict=True):
        for asked_key, expected in group:
            found += get(asked_key) == expected
        put(key, value)
    for asked_key, expected in [] if writes else questions:
        found += get(asked_key) == expected
    ended = time.perf_counter()
    barrier.wait()
    engine.close()
    return began, ended, found


def _prepare(engine_name: str, path: str, flags: Namespace, is_filled: bool) -> None:
    shutil.rmtree(path, ignore_errors=True)
    engine = (Lmdb if engine_name == "lmdb" else Minilsm)(path, flags)
    if is_filled:
        keys = Keys(flags.num, *flags.key_size).make(range(flags.num))
        values = Values(flags.value_size, flags.compression_ratio).make(range(flags.num))
        engine.load(zip(keys, values, strict=True))
    engine.close()


def _measure(engine_name: str, path: str, name: str, count: int, flags: Namespace) -> Row:
    reads, writes = BENCHMARKS[name]
    row: Row = {"name": f"{name} x{count}"}
    if writes and engine_name == "unshared":
        return row
    _prepare(engine_name, path, flags, reads > 0)
    share = max((flags.reads // reads if reads else flags.num) // count, 1)
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(count, context) as pool:
        barrier = manager.Barrier(count, timeout=3600)
        works = [
            pool.submit(_work, engine_name, path, name, flags, share, seed, barrier)
            for seed in range(count)
        ]
        wait(works, return_when=FIRST_EXCEPTION)
        barrier.abort()  # after a failure, the others would wait for ever
        beginnings, ends, found = zip(*(it.result() for it in works), strict=True)
    seconds, ops = max(ends) - min(beginnings), share * count * (reads + writes)
    if sum(found) != share * count * reads:
        raise ValueError(f"{engine_name} gave a wrong value in {name}")
    row |= {"seconds": seconds, "ops": ops, "micros_per_op": seconds * 1e6 / ops}
    return {**row, "mb_per_second": None, "found": sum(found) if reads else None}


def run(flags: Namespace, scratch: str) -> dict[str, list[list[Row]]]:
    """Each engine's rows of each run. The engines take turns after each benchmark."""
    runs: dict[str, list[list[Row]]] = {it: [] for it in ["minilsm", *flags.compare]}
    for _ in range(flags.runs):
        for its_runs in runs.values():
            its_runs.append([])
        for name in flags.benchmarks:
            for count in flags.processes:
                for engine, its_runs in runs.items():
                    path = os.path.join(scratch, engine)
                    its_runs[-1].append(_measure(engine, path, name, count, flags))
    return runs
