"""Running the workloads on one engine. Each run gets a process of its own."""

from __future__ import annotations

import gc
import os
import re
import shutil
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import minilsm

from benchlib.btrees import Lmdb, Sqlite
from benchlib.engines import Engine, MappedRocksdict, Minilsm, Plyvel, Rocksdict
from benchlib.turns import Turns
from benchlib.workloads import FILLS, Workload, prepare

Row = dict[str, Any]
ENGINES: dict[str, type[Engine]] = {
    "minilsm": Minilsm,
    "plyvel": Plyvel,
    "rocksdict": Rocksdict,
    "rocksdict-mmap": MappedRocksdict,
    "lmdb": Lmdb,
    "sqlite": Sqlite,
}


def memory(field: str) -> int:
    """Bytes, from Linux's process status; 0 elsewhere."""
    with suppress(OSError):
        if match := re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text()):
            return int(match[1]) * 1024
    return 0


def restart_peak_memory() -> None:
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def disk_usage(path: str) -> int:
    total = 0
    for entry in os.scandir(path):
        with suppress(FileNotFoundError):  # a compaction has just removed it
            total += entry.stat().st_size
    return total


def _percentiles(nanoseconds: Sequence[int]) -> dict[str, float]:
    ordered = sorted(nanoseconds)
    shares = {"p50": 0.5, "p99": 0.99, "p99.9": 0.999, "max": 1.0}
    return {name: ordered[int(at * (len(ordered) - 1))] / 1e3 for name, at in shares.items()}


def wipe(name: str, path: str) -> None:
    if name == "minilsm":  # the user's directory: only the store's own files go
        with suppress(minilsm.NotFoundError):
            minilsm.destroy(path)
    else:  # a scratch directory of ours
        shutil.rmtree(path, ignore_errors=True)


def _applies(workload: Workload, engine: Engine) -> bool:
    if workload.name == "compact":
        return engine.compacts
    threaded = workload.flags.threads > 1 or workload.name == "readwhilewriting"
    return engine.threads_may_share or not threaded


def _measure(workload: Workload, engine: Engine, turns: Turns) -> Row:
    reopens = workload.name in ("open", "settle", "multireadcold")
    before = engine.cache_counts()
    seconds, tally = workload.run(engine, turns)
    row: Row = {
        "seconds": seconds,
        "ops": tally.ops,
        "micros_per_op": seconds * 1e6 / tally.ops if tally.ops else None,
        "mb_per_second": tally.bytes / 2**20 / seconds if tally.bytes else None,
        "found": tally.found,
        "disk_bytes": disk_usage(engine.path),
        **tally.extra,
    }
    for cache, counts in ({} if reopens else engine.cache_counts()).items():
        hits, misses = (now - then for now, then in zip(counts, before[cache], strict=True))
        row[f"{cache}_hit_rate"] = hits / (hits + misses) if hits + misses else None
    return row


def run_engine(name: str, path: str, flags: Namespace, turns: Turns) -> list[Row]:
    bare = memory("VmRSS")
    workloads = prepare(flags)
    gc.collect()
    gc.freeze()  # or every full collection would walk the benchmark's own lists
    inputs = memory("VmRSS") - bare
    restart_peak_memory()
    if not flags.use_existing_db:
        wipe(name, path)
    kind = ENGINES[name]
    engine = kind(path, flags)
    rows: list[Row] = []
    try:
        for workload in workloads:
            turns.wait_for_all()
            by_plyvel = flags.written_by_plyvel and name == "minilsm" and workload.name in FILLS
            if by_plyvel or (workload.name in FILLS and rows):
                engine.close()
                wipe(name, path)
                engine = (Plyvel if by_plyvel else kind)(path, flags)
            row = _measure(workload, engine, turns) if _applies(workload, engine) else {}
            if by_plyvel:
                engine.settle()
                engine.close()
                engine = kind(path, flags)
            peak = memory("VmHWM")
            rows.append({"name": workload.name, "peak_memory": peak and peak - inputs, **row})
        turns.wait_for_all()
    finally:
        engine.close()
    for row, workload in zip(rows, workloads, strict=True):
        if workload.latencies:
            row.update(_percentiles(workload.latencies))
    return rows
