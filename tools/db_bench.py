"""Benchmark minilsm as LevelDB's db_bench does, alone or beside peers.

python tools/db_bench.py --in_use --compare plyvel,rocksdict
python tools/db_bench.py --num 1000000 --compare plyvel
python tools/db_bench.py --processes 4 --compare lmdb
"""

from __future__ import annotations

import argparse
import importlib.util
import json
import os
import platform
import sys
import tempfile
from functools import partial

import minilsm

from benchlib import in_use, processes, report
from benchlib.engines import Engine
from benchlib.runner import ENGINES, Row, run_engine
from benchlib.turns import take_turns
from benchlib.workloads import NAMES

_DEFAULT = (
    "fillseq,fillbatch,load,fillrandom,readrandom,settle,compact,readrandom,readhot,readmissing,"
    "multireadrandom,seekrandom,readseq,readreverse,stats"
)


def _names(text: str) -> list[str]:
    return [name for name in text.split(",") if name]


def _key_size(text: str) -> tuple[int, int]:
    shortest, _, longest = text.partition("-")
    return int(shortest), int(longest or shortest)


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--benchmarks", type=_names, help=f"in order, of: {', '.join(NAMES)}")
    add(
        "--in_use",
        type=in_use.databases,
        nargs="?",
        const=in_use.DATABASES,
        metavar="NxSIZE[,...]",
        help="instead of --benchmarks, run nine workloads on each of these databases, which are "
        f"never compacted by hand; by default {in_use.DATABASES}",
    )
    add("--num", type=int, default=1_000_000, help="entries to write")
    add("--reads", type=int, default=-1, help="reads to do; --num if negative")
    add("--key_size", type=_key_size, default="16", help="or a range such as 8-40: random bytes")
    add("--value_size", type=int, default=100)
    add("--compression_ratio", type=float, default=0.5, help="what values compress to")
    add("--cache_size", type=int, default=8 << 20)
    add("--cache_type", choices=("default", "lru", "clock", "s3fifo"), default="default")
    add("--secondary_cache_size", type=int, default=0, help="below an LRU cache")
    add("--row_cache_size", type=int, default=0, help="peers add it to their block cache")
    add("--cold", type=int, default=0, metavar="N", help="empty the OS's cache every N reads")
    add("--open_files", type=int, default=1000)
    add("--bloom_bits", type=int, default=10)
    add(
        "--write_buffer_size",
        type=int,
        help="0 leaves it to minilsm, and gives the peers 64 MiB; by default 4 MiB, or with "
        "--in_use 0",
    )
    add("--block_size", type=int, default=4096)
    add("--seek_nexts", type=int, default=0, help="entries to read after each seek's first")
    add("--threads", type=int, default=1, help="to share each benchmark's operations")
    add(
        "--processes",
        type=lambda text: list(map(int, _names(text))),
        default=[],
        metavar="N[,N...]",
        help=f"share one database, for: {', '.join(processes.BENCHMARKS)}; "
        f"the peers are then: {', '.join(list(processes.ENGINES)[1:])}",
    )
    for switch, text in (
        ("--incompressible", "values of random bytes, like --compression_ratio 1"),
        ("--mmap", "have minilsm map its tables"),
        (
            "--written_by_plyvel",
            "have plyvel do minilsm's fills, so that it reads LevelDB's tables",
        ),
        ("--histogram", "time each operation, and print percentiles"),
        ("--cache_curves", "have minilsm predict hit ratios, to see what that costs"),
        ("--use_existing_db", "keep what is in --db, and skip the fills"),
    ):
        add(switch, type=int, choices=(0, 1), nargs="?", const=1, default=0, help=text)
    add("--db", help="minilsm's directory; a temporary one by default")
    add("--compare", type=_names, default=[], help=f"of: {', '.join(list(ENGINES)[1:])}")
    add("--runs", type=int, default=1, help="repeat everything this often; print medians")
    add("--json", action="store_true", help="print JSON instead of a table")
    add("--plot", metavar="FILE", help="draw the ratios to the faster peer")
    flags = parser.parse_args()
    if flags.in_use and (complaint := _check_in_use(flags)):
        parser.error(complaint)
    if flags.write_buffer_size is None:
        flags.write_buffer_size = 0 if flags.in_use else 4 << 20
    if flags.benchmarks is None:
        flags.benchmarks = list(processes.BENCHMARKS) if flags.processes else _names(_DEFAULT)
    if flags.reads < 0:
        flags.reads = flags.num
    if flags.incompressible:
        flags.compression_ratio = 1.0
    if complaint := _check(flags):
        parser.error(complaint)
    return flags


def _engines(flags: argparse.Namespace) -> dict[str, type[Engine]]:
    return processes.ENGINES if flags.processes else ENGINES


def _check_in_use(flags: argparse.Namespace) -> str | None:
    if any(it.entries < 1 or it.value_size < 0 for it in flags.in_use):
        return "--in_use needs a positive number of entries, and a size that is not negative"
    for name in "benchmarks processes cold histogram written_by_plyvel use_existing_db".split():
        if getattr(flags, name):
            return f"--in_use excludes --{name}"
    return "--in_use excludes --threads" if flags.threads > 1 else None


def _check(flags: argparse.Namespace) -> str | None:
    mode = " with --processes" if flags.processes else ""
    for name in set(flags.benchmarks) - set(processes.BENCHMARKS if flags.processes else NAMES):
        return f"unknown benchmark {name!r}{mode}"
    others = flags.db, flags.cold, flags.histogram, flags.written_by_plyvel, flags.threads > 1
    if flags.processes and (min(flags.processes) < 1 or any(others)):
        return (
            "--processes must be positive, and excludes --db, --cold, --histogram, --threads and "
            "--written_by_plyvel"
        )
    for peer in flags.compare + ["plyvel"] * flags.written_by_plyvel:
        if peer not in list(_engines(flags))[1:]:
            return f"unknown peer {peer!r}{mode}"
        is_built_in = peer in ("sqlite", "unshared")
        if not is_built_in and importlib.util.find_spec(peer.removesuffix("-mmap")) is None:
            return f'{peer} is not installed: pip install ".[bench]"'
    if min(flags.num, flags.threads, flags.runs, flags.key_size[0]) < 1 or flags.value_size < 0:
        return "--num, --threads, --runs and --key_size must be positive, --value_size not negative"
    if flags.key_size[0] > flags.key_size[1] or not 0 < flags.compression_ratio <= 1:
        return "--key_size must ascend, and --compression_ratio be above 0 and at most 1"
    if flags.secondary_cache_size and flags.cache_type not in ("default", "lru"):
        return "--secondary_cache_size needs --cache_type lru"
    if flags.cold and (flags.cold < 0 or flags.threads > 1 or not hasattr(os, "posix_fadvise")):
        return "--cold must be positive, and needs one thread and posix_fadvise"
    if flags.seek_nexts < 0:
        return "--seek_nexts must not be negative"
    if flags.plot and not flags.compare:
        return "--plot needs --compare"
    if flags.use_existing_db and (not flags.db or set(flags.compare) - {"plyvel"}):
        return "--use_existing_db needs --db, and only plyvel can read a copy of it"
    if flags.db and (flags.use_existing_db or (os.path.exists(flags.db) and os.listdir(flags.db))):
        minilsm.DB.open(flags.db, read_only=True).close()  # raises unless it is a database
    return None


def _run(flags: argparse.Namespace, scratch: str) -> list[Row]:
    if flags.processes:
        return report.combine(processes.run(flags, scratch))
    paths = {name: os.path.join(scratch, name) for name in ["minilsm", *flags.compare]}
    paths["minilsm"] = flags.db or paths["minilsm"]
    if flags.in_use:
        return in_use.run(flags, paths)
    if flags.use_existing_db and flags.compare:
        with minilsm.DB.open(flags.db, read_only=True) as db:
            db.checkpoint(paths["plyvel"])
    runs: dict[str, list[list[Row]]] = {name: [] for name in paths}
    for _ in range(flags.runs):
        works = {name: partial(run_engine, name, path, flags) for name, path in paths.items()}
        for name, rows in take_turns(works).items():
            runs[name].append(rows)
    return report.combine(runs)


def main() -> None:
    flags = _parse()
    build = "compiled" if minilsm.COMPILED else "interpreted"
    beside = os.path.dirname(os.path.abspath(flags.db)) if flags.db else None
    with tempfile.TemporaryDirectory(prefix="db_bench-", dir=beside) as scratch:
        results = _run(flags, scratch)
    durability = {name: _engines(flags)[name].durability for name in ["minilsm", *flags.compare]}
    shown_by = in_use if flags.in_use else report
    if flags.json:
        document = {"build": build, "flags": vars(flags), "durability": durability}
        print(json.dumps({**document, "results": results}, indent=1))
    else:
        print(f"minilsm {minilsm.__version__}, {build}; Python {platform.python_version()}")
        key_size = "-".join(map(str, dict.fromkeys(flags.key_size)))
        if not flags.in_use:
            print(f"{flags.num} entries, {key_size}-byte keys, {flags.value_size}-byte values")
        print(f"runs: {flags.runs}; ratio: minilsm's time over the peer's")
        print(*(f"{name}: {text}" for name, text in durability.items()), "", sep="\n")
        print(*shown_by.render(results), sep="\n")
    if flags.plot:
        shown_by.plot(results, flags.plot)


if __name__ == "__main__":
    try:
        main()
    except (minilsm.Error, OSError, ValueError) as error:
        sys.exit(f"db_bench: {error}")
