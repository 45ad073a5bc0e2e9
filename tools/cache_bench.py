"""Compare cache policies: operations a second and hit ratio.

    python tools/cache_bench.py --plot hit-ratio.png

An operation is a lookup, an insert if that misses, and a release. Every entry has a charge of 1.
The workload `hits` only looks up keys that are in the cache.
"""

from __future__ import annotations

import argparse
import gzip
import hashlib
import heapq
import json
import random
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import minilsm
from minilsm.cache import Cache, HyperClockCache, S3FIFOCache, ShardedLRUCache

from benchlib.data import zipf
from benchlib.text import table

Runner = Callable[[list[bytes]], int]  # takes keys, returns the misses

_WORKLOADS = ("hits", "uniform", "zipf", "zipf-scans")
_SCAN_SHARE = 5  # one key in so many belongs to a scan


def _ours(cache: Cache) -> Runner:
    lookup, insert, release = cache.lookup, cache.insert, cache.release

    def run(keys: list[bytes]) -> int:
        misses = 0
        for key in keys:
            handle = lookup(key)
            if handle is None:
                misses += 1
                handle = insert(key, key, 1)
            release(handle)
        return misses

    return run


def _cachetools(capacity: int) -> Runner:
    import cachetools

    cache: Any = cachetools.LRUCache(capacity)
    lock = threading.Lock()

    def run(keys: list[bytes]) -> int:
        misses = 0
        for key in keys:
            with lock:
                try:
                    cache[key]
                except KeyError:
                    misses += 1
                    cache[key] = key
        return misses

    return run


_POLICIES: dict[str, Callable[[int, int], Runner]] = {  # of a capacity and shard bits
    "lru": lambda size, bits: _ours(ShardedLRUCache(size, bits)),
    "lru-pool": lambda size, bits: _ours(ShardedLRUCache(size, bits, high_pri_pool_ratio=0.5)),
    "clock": lambda size, bits: _ours(HyperClockCache(size, estimated_entry_charge=1)),
    "s3fifo": lambda size, bits: _ours(S3FIFOCache(size, bits)),
    "cachetools": lambda size, bits: _cachetools(size),
}


def _optimum(keys: list[bytes], capacity: int) -> float:
    """Belady's hit ratio: on a miss, evict the key whose next use is furthest off."""
    next_use, seen = [0] * len(keys), dict[bytes, int]()
    for at in reversed(range(len(keys))):
        next_use[at] = seen.get(keys[at], len(keys) + at)
        seen[keys[at]] = at
    # An entry is known by the time of its next use. Times that have passed sink in the heap.
    cached: set[int] = set()
    furthest: list[int] = []
    hits = 0
    for at, later in enumerate(next_use):
        if at in cached:
            hits += 1
            cached.remove(at)
        elif len(cached) == capacity:
            cached.remove(-heapq.heappop(furthest))
        cached.add(later)
        heapq.heappush(furthest, -later)
    return hits / len(keys)


def _numbers(workload: str, flags: argparse.Namespace) -> list[int]:
    rng = random.Random(0)
    if workload in ("hits", "uniform"):
        universe = flags.keys if workload == "uniform" else max(min(flags.capacities) // 4, 1)
        return [rng.randrange(universe) for _ in range(flags.ops)]
    numbers = zipf(rng, flags.keys, flags.ops)
    if workload == "zipf-scans":  # runs of keys that never come again
        length = max(flags.keys // 10, 1)
        for start in range(length * (_SCAN_SHARE - 1), flags.ops, length * _SCAN_SHARE):
            numbers[start : start + length] = range(flags.keys + start, flags.keys + start + length)
    return numbers[: flags.ops]


def _keys(workload: str, flags: argparse.Namespace) -> list[bytes]:
    if not flags.trace:
        return [number.to_bytes(16, "little") for number in _numbers(workload, flags)]
    with open(flags.trace, "rb") as trace:
        source = gzip.open(trace) if trace.peek(2).startswith(b"\x1f\x8b") else trace
        lines = (line.rstrip(b"\r\n") for line in source)
        keys = [hashlib.blake2b(line, digest_size=16).digest() for line in lines if line]
    if not keys:
        raise ValueError(f"{flags.trace} has no keys")
    return keys


def _measure(run: Runner, keys: list[bytes], threads: int, warm: bool) -> dict[str, float]:
    shares = [keys[i::threads] for i in range(threads)]
    if warm:
        run(list(set(keys)))
    with ThreadPoolExecutor(threads) as pool:
        started = time.perf_counter()
        misses = sum(pool.map(run, shares))
        seconds = time.perf_counter() - started
    return {"ops_per_second": len(keys) / seconds, "hit_ratio": 1 - misses / len(keys)}


def _plot(results: list[dict[str, Any]], file: str) -> None:
    from matplotlib.figure import Figure

    names = list(dict.fromkeys(it["workload"] for it in results if it["workload"] != "hits"))
    figure = Figure(figsize=(3.6 * len(names) + 0.5, 3.4), layout="constrained")
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        rows = [it for it in results if it["workload"] == name]
        rows = [it for it in rows if it["threads"] == rows[0]["threads"]]
        for policy, style in zip(rows[0]["policies"], ("o-", "s-", "^-", "D-", "k:"), strict=False):
            ratios = [it["policies"][policy]["hit_ratio"] for it in rows]
            axes.plot([it["capacity"] for it in rows], ratios, style, label=policy, markersize=4)
        best = [it["optimum"] for it in rows]
        axes.plot(
            [it["capacity"] for it in rows], best, "--", color="grey", label="Belady's optimum"
        )
        axes.set(title=name, xscale="log", xlabel="capacity, in entries")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("hit ratio")
    panels[0].legend()
    figure.savefig(file)


def _positive_numbers(text: str) -> list[int]:
    numbers = [int(it) for it in text.split(",")]
    if min(numbers) < 1:
        raise argparse.ArgumentTypeError("must be positive")
    return numbers


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--workloads", default=",".join(_WORKLOADS), help="default: %(default)s")
    add("--trace", metavar="FILE", help="replay this instead: one key a line, plain or gzipped")
    add("--shard_bits", type=int, default=4, help="of lru, lru-pool and s3fifo")
    add("--policies", default=",".join(_POLICIES), help="default: %(default)s")
    add("--capacities", type=_positive_numbers, default="1000,3000,10000,30000")
    add("--threads", type=_positive_numbers, default="1,4")
    add("--keys", type=int, default=100_000, help="distinct keys, apart from scans")
    add("--ops", type=int, default=500_000)
    add("--json", action="store_true")
    add("--plot", metavar="FILE", help="draw hit ratio against capacity")
    flags = parser.parse_args()
    flags.workloads = ["trace"] if flags.trace else flags.workloads.split(",")
    flags.policies = flags.policies.split(",")
    unknown = set(flags.policies) - set(_POLICIES)
    for name in unknown if flags.trace else unknown | set(flags.workloads) - set(_WORKLOADS):
        parser.error(f"unknown workload or policy {name!r}")
    if min(flags.keys, flags.ops) < 1:
        parser.error("--keys and --ops must be positive")
    if flags.plot and flags.workloads == ["hits"]:
        parser.error("--plot needs a workload that can miss")
    return flags


def main() -> None:
    flags = _parse()
    results: list[dict[str, Any]] = []
    for workload in flags.workloads:
        keys = _keys(workload, flags)
        optimum = {it: 1.0 if workload == "hits" else _optimum(keys, it) for it in flags.capacities}
        for threads in flags.threads:
            for capacity in flags.capacities:
                policies = {
                    name: _measure(
                        _POLICIES[name](capacity, flags.shard_bits),
                        keys,
                        threads,
                        workload == "hits",
                    )
                    for name in flags.policies
                }
                setting = {"workload": workload, "threads": threads, "capacity": capacity}
                results.append({**setting, "policies": policies, "optimum": optimum[capacity]})
    build = "compiled" if minilsm.COMPILED else "interpreted"
    if flags.json:
        print(json.dumps({"build": build, "results": results}, indent=1))
    else:
        rows = [["workload", "threads", "capacity", *flags.policies, "optimum"]]
        for it in results:
            cells = [
                f"{policy['ops_per_second'] / 1e6:.2f} M/s {policy['hit_ratio']:6.1%}"
                for policy in it["policies"].values()
            ]
            cells.append(f"{it['optimum']:.1%}")
            rows.append([it["workload"], str(it["threads"]), str(it["capacity"]), *cells])
        print(f"minilsm {minilsm.__version__}, {build}; operations a second, and hit ratio")
        print(*table(rows), sep="\n")
    if flags.plot:
        _plot(results, flags.plot)


if __name__ == "__main__":
    try:
        main()
    except ImportError as error:
        sys.exit(f'cache_bench: {error}; pip install ".[bench]"')
    except (OSError, ValueError, EOFError) as error:
        sys.exit(f"cache_bench: {error}")
