"""Combining db_bench's runs, and showing them."""

from __future__ import annotations

import statistics
from typing import Any

from benchlib.runner import Row
from benchlib.text import table

BTREES = ("lmdb", "sqlite")
FASTER_PEER = "the faster LSM store"


def _median_row(rows: tuple[Row, ...]) -> Row:
    merged = dict(rows[0])
    for field in merged:
        numbers = [row[field] for row in rows if isinstance(row.get(field), int | float)]
        if numbers:
            merged[field] = statistics.median_low(numbers)
    return merged


def _ratios(rows: dict[str, Row]) -> dict[str, float]:
    """minilsm's time over each peer's, in one benchmark of one run."""
    ours = rows["minilsm"]
    if not ours["micros_per_op"] or ours["name"] == "settle":
        return {}
    return {
        engine: ours["micros_per_op"] / row["micros_per_op"]
        for engine, row in rows.items()
        if engine != "minilsm" and row.get("micros_per_op")
    }


def combine(runs: dict[str, list[list[Row]]]) -> list[Row]:
    """One result a benchmark: each engine's medians, and the medians of each run's ratios."""
    results = []
    for i, first in enumerate(runs["minilsm"][0]):
        rows = {engine: tuple(run[i] for run in its_runs) for engine, its_runs in runs.items()}
        by_run = [
            _ratios(dict(zip(rows, it, strict=True))) for it in zip(*rows.values(), strict=True)
        ]
        ratios = {peer: statistics.median(it[peer] for it in by_run) for peer in by_run[0]}
        # The LSM peers are the measure; a B-tree counts only if it is the only kind of peer.
        rivals = [peer for peer in ratios if peer not in BTREES] or list(ratios)
        faster = max(rivals, key=ratios.__getitem__, default=None)
        results.append(
            {
                "name": first["name"],
                "engines": {engine: _median_row(its_rows) for engine, its_rows in rows.items()},
                "ratios": ratios,
                "to_faster": ratios[faster] if faster else None,
                "to_faster_by_run": sorted(it[faster] for it in by_run) if faster else [],
            }
        )
    return results


def _time(row: Row) -> str:
    if row.get("micros_per_op") is None:
        return "-"
    if row["name"] in ("compact", "settle"):
        return f"{row['seconds']:.2f} s"
    return f"{row['micros_per_op']:.3f}"


def _optional(value: Any, form: str) -> str:
    return "-" if value is None else format(value, form)


def _range(ascending: list[float]) -> str:
    return f"{ascending[0]:.2f}-{ascending[-1]:.2f}" if ascending else "-"


def render(results: list[Row]) -> list[str]:
    if not results:
        return []
    peers = list(results[0]["engines"])[1:]
    caches = [
        cache
        for cache in ("row", "table", "block", "secondary")
        if any(f"{cache}_hit_rate" in it["engines"]["minilsm"] for it in results)
    ]
    rows = [["benchmark", "micros/op", "MB/s", "found", *(f"{it} hits" for it in caches)]]
    rows[0] += [heading for peer in peers for heading in (peer, "ratio")]
    rows[0] += ["to faster"] * (len(peers) > 1)
    has_range = any(len(it["to_faster_by_run"]) > 1 for it in results)
    rows[0] += ["range"] * has_range
    notes = []
    for result in results:
        ours = result["engines"]["minilsm"]
        notes += [_notes(result["name"], *item) for item in result["engines"].items()]
        if result["name"] == "stats":
            continue
        cells = [result["name"], _time(ours), _optional(ours["mb_per_second"], ".1f")]
        cells.append("-" if ours["found"] is None else f"{ours['found']} of {ours['ops']}")
        cells += [_optional(ours.get(f"{cache}_hit_rate"), ".1%") for cache in caches]
        for peer in peers:
            cells += [_time(result["engines"][peer]), _optional(result["ratios"].get(peer), ".2f")]
        cells += [_optional(result["to_faster"], ".2f")] * (len(peers) > 1)
        rows.append(cells + [_range(result["to_faster_by_run"])] * has_range)
    return [*table(rows), "", *filter(None, notes)]


def _notes(name: str, engine: str, row: Row) -> str:
    parts = []
    if "stats" in row:
        parts += [row["stats"], f"{row['disk_bytes'] / 1e6:.1f} MB on disk"]
        if row["peak_memory"]:
            parts.append(f"peak memory {row['peak_memory'] / 1e6:.0f} MB without the inputs")
    if "writer_micros_per_op" in row:
        parts.append(f"the writer took {row['writer_micros_per_op']:.2f} micros/op")
    if "p50" in row:
        points = ", ".join(f"{it} {row[it]:.1f}" for it in ("p50", "p99", "p99.9", "max"))
        parts.append(f"micros at {points}")
    return f"{name}, {engine}: {'; '.join(filter(None, parts))}" if parts else ""


def plot(results: list[Row], file: str) -> None:
    """Draw minilsm's time over the faster peer's."""
    from matplotlib.figure import Figure

    shown = [it for it in results if it["to_faster"]]
    names = [it["name"] for it in shown]
    figure = Figure(figsize=(7, 1 + 0.3 * len(shown)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(range(len(shown)), [it["to_faster"] for it in shown], tick_label=names)
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel("minilsm's time over the faster peer's (shorter is faster)")
    figure.savefig(file)
