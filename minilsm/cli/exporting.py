"""The export command."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from time import sleep
from typing import IO

import click

import minilsm
from minilsm.cli.common import database, format_option, progress_bar, refreshing
from minilsm.cli.key_space import KeySpace, key_options
from minilsm.cli.text import counted, tell

_Items = Iterable[tuple[bytes, bytes]]
_ROWS_PER_UPDATE = 1 << 12


def _rename(source: str, target: str) -> None:
    if sys.platform == "win32":  # where a virus scanner may have either file open for a moment
        for _ in range(100):
            with suppress(PermissionError):
                return os.replace(source, target)
            sleep(0.02)
    os.replace(source, target)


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
            if sys.platform != "win32":  # Windows could not remove a read-only partial file
                with suppress(FileNotFoundError):
                    os.chmod(partial, os.stat(target).st_mode)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        _rename(partial, target)
    except OSError as error:
        if error.filename == partial:
            raise OSError(error.errno, error.strerror, file) from None
        raise
    finally:
        with suppress(FileNotFoundError):
            os.unlink(partial)


def _with_progress(
    db: minilsm.DB, items: _Items, prefix: bytes, progress: Callable[[int, int], None]
) -> Iterator[tuple[bytes, bytes]]:
    from minilsm.base.keys import prefix_end

    total = db.approximate_size(prefix, prefix_end(prefix))
    for count, item in enumerate(items):
        if count % _ROWS_PER_UPDATE == 0:
            progress(db.approximate_size(prefix, item[0]), total)
        yield item


def _open_items(
    path: str, prefix: bytes, stack: ExitStack, notices: list[str], with_bar: bool
) -> _Items:
    """Return the items whose keys begin with `prefix`, or all items if the order is custom."""
    db = None
    # read_items() can do without an unknown comparator. If the error has another cause,
    # read_items() raises it again.
    with suppress(minilsm.UnsupportedError):
        db = stack.enter_context(minilsm.DB.open(path, read_only=True))
    # An IndexedDB opens, but a scan would stop at a key of a kind that minilsm cannot order.
    if db is None or not db._store.order.bytewise:
        notices.append("the database has its own comparator; keys are in bytewise order here")
        return stack.enter_context(closing(minilsm.read_items(path)))
    snapshot = stack.enter_context(refreshing(db, db.snapshot))
    progress = stack.enter_context(progress_bar("exporting", with_bar))
    return _with_progress(db, snapshot.items(prefix=prefix, fill_cache=False), prefix, progress)


def _selected(items: _Items, keys: KeySpace, notices: list[str]) -> _Items:
    """Yield the live items under the prefix, without it, and with a packed key as its text."""
    is_empty = True
    for key, value in items:
        if key.startswith(keys.prefix) and not keys.hides(value):
            is_empty, name = False, keys.decode(key)
            yield keys.text(name).encode() if keys.is_packed else name, value
    if is_empty and keys.prefix:
        notices.append("no key begins with that prefix")


@click.command()
@database
@click.argument("file", default="-", type=click.Path(dir_okay=False, allow_dash=True))
@format_option("jsonl", "csv", "tsv")
@click.option(
    "--prefix", default="", metavar="TEXT", help="Only keys that begin with this, and without it."
)
@key_options
@click.option("--exact", is_flag=True, help="In CSV and TSV, do not put ' before a formula.")
@click.option("--salvage", is_flag=True, help="Read what is readable in a damaged database.")
def export(
    path: str, file: str, form: str | None, prefix: str, keys: KeySpace, exact: bool, salvage: bool
) -> None:
    """Write the keys and values to FILE or standard output.

    JSON Lines, the default, holds any bytes exactly. CSV and TSV hold UTF-8 text. A FILE that
    ends in .gz, .bz2 or .xz is compressed.

    \b
    Example:
      minilsm export demo demo.jsonl
    """
    from minilsm.formats.containers import (
        compressing,
        format_of,
        misnames_json_lines,
        unsupported_format,
    )
    from minilsm.formats.delimited_export import write_delimited
    from minilsm.formats.jsonl import write_jsonl

    if not file:
        raise ValueError("the path is empty")
    if not form and (kind := unsupported_format(file)):
        raise ValueError(f"cannot write {kind}; export to .jsonl, or for a spreadsheet to .csv")
    keys = keys.under(prefix)
    notices: list[str] = []
    if not form and misnames_json_lines(file):
        notices.append("the file is JSON Lines, with one object a line; its usual ending is .jsonl")
    form = form or format_of(file) or "jsonl"
    db_directories = [os.path.realpath(it) for it in (path, os.path.expanduser(path))]
    if file != "-" and os.path.dirname(os.path.realpath(file)) in db_directories:
        raise ValueError("export to a file outside the database's directory")
    on_terminal = file == "-" and sys.stdout.isatty()
    with ExitStack() as stack:
        if salvage:
            items: _Items = stack.enter_context(closing(minilsm.read_items(path, salvage=True)))
        else:
            items = _open_items(path, keys.prefix, stack, notices, not on_terminal)
        if keys.prefix or keys.is_namespace or keys.is_packed:
            items = _selected(items, keys, notices)
        out = stack.enter_context(_replacing(file))
        if compressor := compressing(file, out):
            out = stack.enter_context(compressor)
        if form in ("jsonl", "json"):
            write_jsonl(items, out, on_terminal, keys.is_packed)
        elif formulas := write_delimited(items, out, form == "tsv", exact, on_terminal):
            notices.append(
                f"put ' before {counted(formulas, 'cell')} that a spreadsheet would run as a "
                "formula; --exact writes them as they are"
            )
    for notice in notices:
        tell(f"minilsm: notice: {notice}")


COMMANDS = (export,)
