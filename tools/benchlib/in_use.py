"""Nine workloads on a database in use: one that puts have filled, and that nobody has compacted.

    fill       puts of all keys, in random order
    uniform    gets of random keys
    missing    gets of keys that do not exist
    A, B, C    YCSB's gets and puts of Zipf-distributed keys, of which 50%, 95% and 100% are gets
    E          YCSB's scans of 1 to 100 entries from such keys, with 5% puts of new keys
    F          YCSB's gets of such keys, half of them followed by a put of the same key
    seen       a get of a new key, and then its put

Each workload is cut into eight turns. Every put is given a new bytes object, as in a real program.
Otherwise a store that keeps a reference to the value would seem to need no memory for it.
"""

from __future__ import annotations

import itertools
import random
import statistics
import time
from argparse import Namespace
from array import array
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from benchlib import report
from benchlib.data import Values, zipf
from benchlib.engines import Engine
from benchlib.runner import ENGINES, Row, disk_usage, memory, restart_peak_memory, wipe
from benchlib.text import table
from benchlib.turns import Turns, take_turns
from benchlib.workloads import wrong

DATABASES = "2000000x100,400000x1000,20000x20000"
_TURNS = 8
_MOST_OPERATIONS = 200_000  # in a workload other than the fill; E has a tenth as many
_LONGEST_SCAN = 100
_SCATTER = 0x9E3779B97F4A7C15  # odd, so that different numbers give different keys

# An operation is one of these, or else the number of entries to scan.
_GET, _MISS, _PUT, _GET_AND_PUT, _MISS_AND_PUT = range(-5, 0)


class Database(NamedTuple):
    entries: int
    value_size: int

    def __str__(self) -> str:
        return f"{self.entries:,} x {self.value_size:,} B"


def databases(text: str) -> list[Database]:
    """Parse a list such as DATABASES."""
    pairs = [it.partition("x") for it in text.split(",")]
    return [Database(int(entries), int(size)) for entries, _, size in pairs]


class _Script(NamedTuple):
    """A workload's operations, each with the number of its key."""

    name: str
    operations: array[int]
    numbers: array[int]


def _scripts(entries: int) -> list[_Script]:
    rng, count = random.Random(0), min(2 * entries, _MOST_OPERATIONS)
    unused = itertools.count(entries)
    popular = iter(zipf(rng, entries, 5 * count))

    def script(name: str, steps: Iterable[tuple[int, int]]) -> _Script:
        made = _Script(name, array("b"), array("q"))
        for operation, number in steps:
            made.operations.append(operation)
            made.numbers.append(number)
        return made

    def mix(name: str, share_of_gets: float, other: int) -> _Script:
        operations = (_GET if rng.random() < share_of_gets else other for _ in range(count))
        return script(name, ((it, next(popular)) for it in operations))

    def scan_or_insert() -> tuple[int, int]:
        if rng.random() < 0.05:
            return _PUT, next(unused)
        return rng.randint(1, _LONGEST_SCAN), next(popular)

    return [
        script("fill", ((_PUT, number) for number in range(entries))),
        script("uniform", ((_GET, rng.randrange(entries)) for _ in range(count))),
        script("missing", ((_MISS, next(unused)) for _ in range(count))),
        mix("A", 0.5, _PUT),
        mix("B", 0.95, _PUT),
        mix("C", 1.0, _PUT),
        script("E", (scan_or_insert() for _ in range(count // 10 + 1))),
        mix("F", 0.5, _GET_AND_PUT),
        script("seen", ((_MISS_AND_PUT, next(unused)) for _ in range(count // 4 + 1))),
    ]


def _perform(engine: Engine, steps: Iterable[tuple[int, bytes, bytes]]) -> None:
    get, put, seek = engine.get, engine.put, engine.seek
    for operation, key, value in steps:
        if operation == _PUT:
            put(key, memoryview(value).tobytes())
        elif operation == _GET:
            if get(key) != value:
                wrong(key)
        elif operation == _MISS:
            if get(key) is not None:
                wrong(key)
        elif operation < 0:
            if get(key) != (value if operation == _GET_AND_PUT else None):
                wrong(key)
            put(key, memoryview(value).tobytes())
        else:
            entries = itertools.islice(seek(key), operation)
            if next(entries, None) != (key, value):
                wrong(key)
            for _ in entries:
                pass


def _time_turn(engine: Engine, script: _Script, turn: range, values: Values) -> float:
    """The inputs are made in small parts, so that they add little to the peak memory."""
    seconds = 0.0
    for start in turn[::1000]:
        part = slice(start, min(start + 1000, turn.stop))
        numbers = script.numbers[part]
        keys = [b"user%020d" % (number * _SCATTER % 2**64) for number in numbers]
        steps = zip(script.operations[part], keys, values.make(numbers), strict=True)
        started = time.perf_counter()
        _perform(engine, steps)
        seconds += time.perf_counter() - started
    return seconds


def _run_engine(
    name: str, path: str, flags: Namespace, scripts: list[_Script], values: Values, turns: Turns
) -> list[Row]:
    wipe(name, path)
    ENGINES[name](path, flags).close()  # so that importing the library adds nothing to the peak
    restart_peak_memory()
    before = memory("VmRSS")
    engine, rows = ENGINES[name](path, flags), []
    try:
        for script in scripts:
            turns.wait_for_all()
            count, seconds = len(script.numbers), 0.0
            for turn in range(_TURNS):
                part = range(count * turn // _TURNS, count * (turn + 1) // _TURNS)
                seconds += _time_turn(engine, script, part, values)
                turns.pause()
            row: Row = {"name": script.name, "ops": count, "micros_per_op": seconds * 1e6 / count}
            row.update(peak_memory=memory("VmHWM") - before, disk_bytes=disk_usage(path))
            rows.append(row)
        turns.wait_for_all()
    finally:
        engine.close()
    wipe(name, path)
    return rows


def _compare(
    flags: Namespace, paths: dict[str, str], database: Database, others: list[str], runs: int
) -> list[Row]:
    paths = {name: paths[name] for name in ["minilsm", *others]}
    scripts = _scripts(database.entries)
    values = Values(database.value_size, flags.compression_ratio)
    works = {
        name: partial(_run_engine, name, path, flags, scripts, values)
        for name, path in paths.items()
    }
    results = [take_turns(works) for _ in range(runs)]
    return report.combine({name: [it[name] for it in results] for name in paths})


def run(flags: Namespace, paths: dict[str, str]) -> list[Row]:
    """Return a result for each database, with its workloads in the form of report.combine.

    minilsm meets the LSM peers together, and then each B-tree alone, in one run. A B-tree's turns
    are so long that the operating system may drop the files of a waiting engine from memory.
    """
    peers = [it for it in flags.compare if it not in report.BTREES]
    btrees = [it for it in flags.compare if it in report.BTREES]
    if not peers:
        peers, btrees = btrees[:1], btrees[1:]
    results = []
    for database in flags.in_use:
        compare = partial(_compare, flags, paths, database)
        workloads = compare(peers, flags.runs)
        for btree in btrees:
            for row, other in zip(workloads, compare([btree], 1), strict=True):
                row["ratios"][btree] = other["ratios"][btree]
                row["engines"][btree] = other["engines"][btree]
        results.append({"database": str(database), "workloads": workloads})
    return results


def _ratios(workloads: list[Row]) -> dict[str, list[float]]:
    """minilsm's time over each peer's, for each workload, and then the geometric mean."""
    lines = {peer: [it["ratios"][peer] for it in workloads] for peer in workloads[0]["ratios"]}
    if len(lines) > 1 and not all(it in report.BTREES for it in lines):
        lines = {report.FASTER_PEER: [it["to_faster"] for it in workloads], **lines}
    return {peer: [*line, statistics.geometric_mean(line)] for peer, line in lines.items()}


def render(results: list[Row]) -> list[str]:
    lines = []
    for result in results:
        workloads = result["workloads"]
        rows = [
            [result["database"], *(it["name"] for it in workloads), "mean", "peak MB", "disk MB"]
        ]
        for engine, last in workloads[-1]["engines"].items():
            times = [f"{it['engines'][engine]['micros_per_op']:.2f}" for it in workloads]
            sizes = [f"{last[it] / 1e6:.0f}" for it in ("peak_memory", "disk_bytes")]
            rows.append([f"{engine}, micros/op", *times, "", *sizes])
        for peer, ratios in _ratios(workloads).items():
            rows.append([f"ratio to {peer}", *(f"{it:.2f}" for it in ratios), "", ""])
        lines += [*(it.rstrip() for it in table(rows)), ""]
    return lines


def _tick_label(ratio: float, _position: object) -> str:
    return f"{ratio:g}" if ratio >= 1 else f"1/{1 / ratio:g}"


def plot(results: list[Row], file: str) -> None:
    """Draw each ratio as a dot, in a panel for each database."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1 + 3 * len(results), 4), layout="constrained")
    panels = figure.subplots(1, len(results), sharex=True, sharey=True, squeeze=False)[0]
    for axes, result in zip(panels, results, strict=True):
        names = [*(it["name"] for it in result["workloads"]), "geometric mean"]
        lines = _ratios(result["workloads"])
        if report.FASTER_PEER in lines:
            lines = {
                it: lines[it] for it in lines if it == report.FASTER_PEER or it in report.BTREES
            }
        for (peer, ratios), marker in zip(lines.items(), itertools.cycle("ox+")):
            axes.plot(ratios, names, marker, label=peer)
        axes.axvline(1, color="black", linewidth=1)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter(_tick_label)
        axes.grid(axis="y", alpha=0.3)
        axes.set_title(result["database"])
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel("minilsm's time over the other store's (left of the line, minilsm is faster)")
    figure.savefig(file)
