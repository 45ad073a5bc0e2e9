"""Combining db_bench's runs, and showing them."""

from __future__ import annotations

import statistics
from typing import Any

from benchlib.runner import Row
from benchlib.text import table


def _median_row(rows: tuple[Row, ...]) -> Row:
    merged = dict(rows[0])
    for field in merged:
        numbers = [row[field] for row in rows if isinstance(row.get(field), int | float)]
        if numbers:
            merged[field] = statistics.median_low(numbers)
    return merged


def combine(runs: dict[str, list[list[Row]]]) -> list[Row]:
    """One result a benchmark: each engine's medians, and minilsm's time over each peer's."""
    medians = {
        engine: [_median_row(rows) for rows in zip(*its_runs, strict=True)]
        for engine, its_runs in runs.items()
    }
    results = []
    for i, ours in enumerate(medians["minilsm"]):
        engines = {engine: rows[i] for engine, rows in medians.items()}
        ratios = {
            engine: ours["micros_per_op"] / row["micros_per_op"]
            for engine, row in engines.items()
            if engine != "minilsm"
            and ours["micros_per_op"]
            and row.get("micros_per_op")
            and ours["name"] != "settle"
        }
        # The LSM peers are the measure; a B-tree counts only if it is the only kind of peer.
        rivals = [ratio for name, ratio in ratios.items() if name in ("plyvel", "rocksdict")]
        to_faster = max(rivals or ratios.values(), default=None)
        results.append(
            {"name": ours["name"], "engines": engines, "ratios": ratios, "to_faster": to_faster}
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
        rows.append(cells + [_optional(result["to_faster"], ".2f")] * (len(peers) > 1))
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
