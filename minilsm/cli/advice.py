"""advise: sizing the caches from a file of keys."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, Any

import click

import minilsm
from minilsm.cli.common import (
    database,
    escaped_option,
    hex_option,
    json_option,
    progress_bar,
    refreshing,
)
from minilsm.cli.key_space import KeySpace, key_options
from minilsm.cli.text import counted, readable_size, show, show_json

_Curves = dict[str, list[tuple[int, float]]]

_ROW_EIGHTHS = (0, 4, 7)  # the row cache's share of --memory in each replay
_WORTH_A_ROW_CACHE = 0.9  # advise a row cache only if it saves over a tenth of the block reads
_BAR_WIDTH = 24


def _spool_keys(source: IO[bytes], spool: IO[bytes], keys: KeySpace) -> int:
    """Copy the keys to `spool`, a file that each replay can read again, and return their count."""
    import marshal

    from minilsm.formats.lines import Lines

    count = 0
    for number, line in enumerate(Lines(source, "", None), 1):
        if text := line.rstrip("\r\n"):
            try:
                spool.write(marshal.dumps(keys.from_line(text)))
            except ValueError as error:
                raise ValueError(f"line {number}: {error}") from None
            count += 1
    return count


def _read_spool(spool: IO[bytes], count: int) -> Iterator[bytes]:
    import marshal

    spool.seek(0)
    return (marshal.load(spool) for _ in range(count))


def _replay(path: str, keys: Iterator[bytes], **options: Any) -> tuple[int, minilsm.Stats]:
    """Look up each key with empty caches. Return how many were found, and the statistics."""
    found = 0
    with minilsm.DB.open(path, read_only=True, **options) as db:
        for key in keys:
            found += refreshing(db, lambda: key in db)  # noqa: B023
        return found, db.stats()


def _draw(curves: _Curves) -> None:
    show(f"{'size':>10}  {'block cache':<{_BAR_WIDTH + 7}}  row cache")
    for (size, block), (_, row) in zip(curves["block"], curves["row"], strict=True):
        bars = (f"{it:6.1%} {'█' * round(it * _BAR_WIDTH):<{_BAR_WIDTH}}" for it in (block, row))
        show(f"{readable_size(size):>10}  {'  '.join(bars)}".rstrip())


def _as_option(size: int) -> str:
    """Write a size as an argument of DB.open(), without rounding it."""
    for unit, factor in (("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)):
        if size % factor == 0:
            return f'"{size // factor}{unit}"'
    return str(size)


def _new_figure() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError("--plot needs matplotlib: pip install matplotlib") from None
    return Figure(figsize=(6, 3.6), layout="constrained")


def _plot(figure: Any, curves: _Curves, file: str) -> None:
    axes = figure.subplots()
    for name, points in curves.items():
        sizes, ratios = zip(*points, strict=True)
        axes.plot([size / 2**20 for size in sizes], ratios, "o-", label=f"{name} cache")
    axes.set(xscale="log", xlabel="size in MiB", ylabel="predicted hit ratio", ylim=(0, 1.02))
    axes.legend()
    figure.savefig(file)


@click.command()
@database
@click.argument("keys_file", type=click.Path(dir_okay=False, exists=True, allow_dash=True))
@click.option("--memory", default="8MiB", show_default=True, metavar="SIZE", help="For caches.")
@click.option("--plot", metavar="FILE", help="Draw the curves as an image, with matplotlib.")
@key_options
@hex_option
@escaped_option
@json_option
def advise(
    path: str,
    keys_file: str,
    memory: str,
    plot: str | None,
    keys: KeySpace,
    in_hex: bool,
    escaped: bool,
    as_json: bool,
) -> None:
    """Size the caches by replaying a file of keys.

    KEYS_FILE has one key a line, in the order in which your program reads them. This shows the
    predicted hit ratios for sizes around --memory. It then tries ways of dividing that memory
    between the block cache and the row cache.

    \b
    Example:
      minilsm advise demo keys.txt --memory 64MiB
    """
    import tempfile

    name = "standard input" if keys_file == "-" else keys_file
    figure = _new_figure() if plot else None
    try:
        with minilsm.DB.open(path, read_only=True, block_cache_size=memory) as db:
            total = db.stats().block_cache.capacity
    except ValueError as error:
        raise ValueError(str(error).replace("block_cache_size", "--memory")) from None
    if total == 0:
        raise ValueError("--memory must be more than 0")
    with click.open_file(keys_file, "rb") as source, tempfile.TemporaryFile() as spool:
        if not (count := _spool_keys(source, spool, keys)):
            raise ValueError(f"{name} has no keys")
        settings, curves = [], None
        with progress_bar("replaying") as progress:
            for eighths in _ROW_EIGHTHS:
                row_bytes = total * eighths // 8
                options = {"block_cache_size": total - row_bytes, "row_cache_size": row_bytes}
                found, stats = _replay(
                    path, _read_spool(spool, count), cache_curves=not curves, **options
                )
                if not found:
                    raise ValueError(
                        f"no key of {name} is in the database; "
                        "each line must be one whole key, or with --hex, --escaped or --key-type "
                        "its spelling"
                    )
                curves = curves or stats.curves
                settings.append((stats.block_cache.misses, options))
                progress(len(settings), len(_ROW_EIGHTHS))
    assert curves is not None
    best = min(settings, key=lambda it: it[0])
    _, advice = best if best[0] < _WORTH_A_ROW_CACHE * settings[0][0] else settings[0]
    if plot:
        _plot(figure, curves, plot)
    if as_json:
        tried = [{**options, "block_reads": reads} for reads, options in settings]
        show_json(
            {"keys": count, "found": found, "curves": curves, "tried": tried, "options": advice}
        )
        return
    show(f"{counted(count, 'read')}, {found} found; predicted hit ratios:")
    _draw(curves)
    show()
    for reads, options in settings:
        blocks, rows_size = map(readable_size, options.values())
        show(f"{blocks:>10} of blocks, {rows_size:>10} of rows: {reads} blocks read from the files")
    show()
    if advice is not best[1]:
        saved = 1 - best[0] / settings[0][0]
        show(
            f"a row cache would save only {saved:.1%} of the block reads; "
            f"below {1 - _WORTH_A_ROW_CACHE:.0%} that does not repay its cost to every get"
        )
    recommended = ", ".join(f"{name}={_as_option(size)}" for name, size in advice.items() if size)
    show(f"recommended for {readable_size(total)}: {recommended}")


COMMANDS = (advise,)
