"""What a database reports about itself."""

from dataclasses import dataclass, field
from functools import partial

from minilsm.base.keys import narrowed
from minilsm.base.public import publish
from minilsm.cache import CacheStats
from minilsm.db.read.store import Store
from minilsm.db.read.view import View
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.version import total_size
from minilsm.db.write.writer import Writer
from minilsm.table.reader import Table


@dataclass(frozen=True, kw_only=True)
class TableStats:
    """One table: its file number, its size in bytes, and its first and last key."""

    number: int
    size: int
    smallest: bytes
    largest: bytes


@dataclass(frozen=True, kw_only=True)
class LevelStats:
    """The tables of one level."""

    level: int
    files: int
    bytes: int
    tables: tuple[TableStats, ...] = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class LockHolder:
    """The process that holds a shared database's write lock, and for how long it has held it."""

    pid: int
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Stats:
    """Sizes now, and counts since the database was opened.

    If databases share a block cache, `block_cache` covers them all. `compaction_seconds` is the
    time spent flushing and compacting. Writes had to wait during `stall_seconds` of that time.
    """

    levels: tuple[LevelStats, ...]
    memtable_bytes: int
    table_cache: CacheStats
    block_cache: CacheStats
    filter_checks: int
    filter_rejections: int
    flushes: int
    compactions: int
    flushed_bytes: int
    compacted_bytes: int
    write_amplification: float  # table bytes written for each byte flushed; 0 before a flush
    compaction_seconds: float
    stall_seconds: float
    damaged_tables: tuple[str, ...] = ()  # the paths of those that compactions cannot read
    row_cache: CacheStats | None = None
    # With cache_curves=True: "block" and "row", each with (capacity, predicted hit ratio).
    curves: dict[str, list[tuple[int, float]]] | None = field(default=None, hash=False)
    lock_holder: LockHolder | None = None


def _level_stats(level: int, files: list[FileMeta]) -> LevelStats:
    tables = tuple(
        TableStats(number=it.number, size=it.size, smallest=it.smallest, largest=it.largest)
        for it in files
    )
    return LevelStats(level=level, files=len(files), bytes=total_size(files), tables=tables)


def collect_stats(store: Store, writer: Writer | None, holder: tuple[int, float] | None) -> Stats:
    view = store.current_view()
    context = view.tables.context
    work = writer.tree if writer else None
    flushed, compacted = (work.flushed_bytes, work.compacted_bytes) if work else (0, 0)
    rows, block_curve, row_curve = view.tables.rows, context.curve, view.tables.row_curve
    return Stats(
        lock_holder=LockHolder(pid=holder[0], seconds=holder[1]) if holder else None,
        row_cache=rows.cache.stats() if rows else None,
        curves={"block": block_curve.points(), "row": row_curve.points()}
        if block_curve and row_curve
        else None,
        levels=tuple(_level_stats(*level) for level in enumerate(view.version.levels)),
        memtable_bytes=view.memtable.size + (view.immutable.size if view.immutable else 0),
        table_cache=view.tables.cache.stats(),
        block_cache=context.block_cache.stats(),
        filter_checks=context.filter_checks,
        filter_rejections=context.filter_rejections,
        flushes=work.flushes if work else 0,
        compactions=work.compactions if work else 0,
        flushed_bytes=flushed,
        compacted_bytes=compacted,
        write_amplification=(flushed + compacted) / flushed if flushed else 0.0,
        compaction_seconds=writer.scheduler.seconds if writer else 0.0,
        stall_seconds=writer.scheduler.stall_seconds if writer else 0.0,
        damaged_tables=tuple(
            store.directory.find_table(it.number) for it in view.version.files() if it.fault
        ),
    )


def _bytes_between(low: bytes | None, high: bytes | None, table: Table) -> int:
    end = table.size if high is None else table.approximate_offset(high)
    return max(0, end - (0 if low is None else table.approximate_offset(low)))


def approximate_size(
    store: Store, start: bytes | None, stop: bytes | None, prefix: bytes | None
) -> int:
    if prefix:
        if not store.order.bytewise:
            raise ValueError(
                "a comparator may scatter the keys of a prefix or a namespace; call "
                "DB.approximate_size with only start and stop"
            )
        start, stop = narrowed(start, stop, prefix)
    return store.with_view(partial(_size_of_range, start, stop))


def _size_of_range(start: bytes | None, stop: bytes | None, view: View) -> int:
    tables, order, total = view.tables, view.version.order, 0
    for run in view.version.runs:
        for file in run.overlapping(start, stop):
            low = start if start is not None and order.compare(start, file.smallest) > 0 else None
            high = stop if stop is not None and order.compare(stop, file.largest) <= 0 else None
            if low is None and high is None:
                total += file.size
            else:
                total += tables.with_table(file, partial(_bytes_between, low, high))
    return total


publish(Stats, LevelStats, LockHolder, TableStats)
