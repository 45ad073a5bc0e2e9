"""import and export."""

from __future__ import annotations

import marshal
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import IO, TYPE_CHECKING, Any

import click

import minilsm
from minilsm.cli.common import database, given, progress_bar, refreshing, write_options
from minilsm.cli.text import counted, tell

if TYPE_CHECKING:
    from minilsm.formats.lines import Row

_FORMATS = {".jsonl": "jsonl", ".ndjson": "jsonl", ".csv": "csv", ".tsv": "tsv", ".tab": "tsv"}
_Items = Iterable[tuple[bytes, bytes]]
_BATCH_BYTES = 1 << 18
_ROW_BYTES = 64  # what a row costs in memory besides its key and value
_ROWS_PER_UPDATE = 1 << 12

_format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["jsonl", "csv", "tsv"]),
    help="[default: by the file's ending]",
)


def _format_of(file: str) -> str | None:
    return _FORMATS.get(os.path.splitext(file)[1].lower())


def _spool(rows: Iterable[Row], spool: IO[bytes], tick: Callable[[], None]) -> tuple[int, int]:
    """Check every row and set it aside, in batches. Return how many rows and batches."""
    count = batches = size = 0
    batch: list[tuple[bytes, bytes]] = []
    for line, key, value in rows:
        if len(key) > minilsm.MAX_KEY_SIZE or len(value) > minilsm.MAX_VALUE_SIZE:
            raise ValueError(
                f"line {line}: a key may have {minilsm.MAX_KEY_SIZE} bytes "
                f"and a value {minilsm.MAX_VALUE_SIZE}"
            )
        if size >= _BATCH_BYTES:
            marshal.dump(batch, spool)
            batch, batches, size = [], batches + 1, 0
            tick()
        batch.append((key, value))
        count += 1
        size += len(key) + len(value) + _ROW_BYTES
    marshal.dump(batch, spool)
    return count, batches + 1


@click.command("import")
@database
@click.argument("file", type=click.Path(dir_okay=False, exists=True, allow_dash=True))
@_format_option
@click.option("--key-column", metavar="NAME|N", help="By its name, or its position from 1.")
@click.option("--value-column", metavar="NAME|N", help="By its name, or its position from 1.")
@click.option("--header/--no-header", default=None, help="Whether the first row names columns.")
@click.option("--encoding", help="Such as cp1252.  [default: by the byte-order mark, else UTF-8]")
@click.option("--delimiter", metavar="CHAR", help="One character, or 'tab'.  [default: detected]")
@write_options
def import_(
    path: str,
    file: str,
    form: str | None,
    key_column: str | None,
    value_column: str | None,
    header: bool | None,
    encoding: str | None,
    delimiter: str | None,
    **options: Any,
) -> None:
    """Load keys and values from a JSON Lines, CSV or TSV file; - is standard input.

    The whole file is checked before anything is written. Of two rows with one key, the later wins.

    \b
    Example:
      minilsm import demo users.csv --key-column id --value-column email
    """
    import tempfile

    from minilsm.formats.delimited import Hints, read_delimited
    from minilsm.formats.jsonl import read_jsonl
    from minilsm.formats.lines import Lines

    hints = Hints(key_column, value_column, header, delimiter)
    with click.open_file(file, "rb") as source, tempfile.TemporaryFile() as spool:
        size = os.path.getsize(file) if file != "-" and source.seekable() else 0
        try:
            lines = Lines(source, encoding)
            form = form or _format_of(file) or ("jsonl" if lines.look_like_json() else "csv")
            if form == "jsonl":
                rows = read_jsonl(lines, key_column or "key", value_column or "value")
            else:
                rows = read_delimited(lines, hints, form == "tsv")
            with progress_bar("checking ") as progress:
                count, batches = _spool(rows, spool, lambda: progress(size and source.tell(), size))
        except ValueError as error:
            name = "standard input" if file == "-" else file
            raise ValueError(f"{name}: {error}; nothing was imported") from None
        spool.seek(0)
        with minilsm.DB.open(path, **given(options)) as db, progress_bar("importing") as progress:
            for done in range(batches):
                with db.write_batch() as batch:
                    for key, value in marshal.load(spool):
                        batch.put(key, value)
                progress(done, batches)
    tell(f"imported {counted(count, 'row')}")


@contextmanager
def _replacing(file: str) -> Iterator[IO[bytes]]:
    """Open an output. A regular file is replaced only once all of it is written."""
    if file == "-" or (os.path.exists(file) and not os.path.isfile(file)):
        with click.open_file(file, "wb") as stream:
            yield stream
        return
    target = os.path.realpath(file)
    partial = f"{target}.{os.getpid()}.partial"
    try:
        with open(partial, "xb") as stream:
            with suppress(FileNotFoundError):
                os.chmod(partial, os.stat(target).st_mode)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    except OSError as error:
        if error.filename == partial:
            error.filename = file
        raise
    finally:
        with suppress(FileNotFoundError):
            os.unlink(partial)


def _with_progress(
    db: minilsm.DB, items: Iterable[tuple[bytes, bytes]], progress: Callable[[int, int], None]
) -> Iterator[tuple[bytes, bytes]]:
    total = db.approximate_size()
    for count, item in enumerate(items):
        if count % _ROWS_PER_UPDATE == 0:
            progress(db.approximate_size(None, item[0]), total)
        yield item


def _open_items(path: str, stack: ExitStack, notices: list[str], with_bar: bool) -> _Items:
    try:
        db = stack.enter_context(minilsm.DB.open(path, read_only=True))
    except minilsm.UnsupportedError:  # if it is not the comparator, this raises it again
        notices.append("the database has its own comparator; keys are in bytewise order here")
        return stack.enter_context(closing(minilsm.read_items(path)))
    snapshot = stack.enter_context(refreshing(db, db.snapshot))
    progress = stack.enter_context(progress_bar("exporting", with_bar))
    return _with_progress(db, snapshot.items(fill_cache=False), progress)


@click.command()
@database
@click.argument("file", default="-", type=click.Path(dir_okay=False, allow_dash=True))
@_format_option
@click.option("--exact", is_flag=True, help="In CSV and TSV, do not put ' before a formula.")
@click.option("--salvage", is_flag=True, help="Read what is readable in a damaged database.")
def export(path: str, file: str, form: str | None, exact: bool, salvage: bool) -> None:
    """Write all keys and values to FILE or standard output.

    JSON Lines, the default, holds any bytes exactly. CSV and TSV hold UTF-8 text.

    \b
    Example:
      minilsm export demo demo.jsonl
    """
    from minilsm.formats.delimited_export import write_delimited
    from minilsm.formats.jsonl import write_jsonl

    if not file:
        raise ValueError("the path is empty")
    if not form and file.lower().endswith((".xlsx", ".xls", ".ods")):
        raise ValueError("for a spreadsheet, export to a .csv file")
    form = form or _format_of(file) or "jsonl"
    if file != "-" and os.path.dirname(os.path.realpath(file)) == os.path.realpath(path):
        raise ValueError("export to a file outside the database's directory")
    on_terminal = file == "-" and sys.stdout.isatty()
    with ExitStack() as stack:
        notices: list[str] = []
        if salvage:
            items: _Items = stack.enter_context(closing(minilsm.read_items(path, salvage=True)))
        else:
            items = _open_items(path, stack, notices, not on_terminal)
        out = stack.enter_context(_replacing(file))
        if form == "jsonl":
            write_jsonl(items, out, on_terminal)
        elif guarded := write_delimited(items, out, form == "tsv", exact, on_terminal):
            notices.append(
                f"put ' before {counted(guarded, 'cell')} that a spreadsheet would run as a "
                "formula; --exact writes them as they are"
            )
    for notice in notices:
        tell(f"minilsm: notice: {notice}")


COMMANDS = (import_, export)
