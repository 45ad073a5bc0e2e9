"""Reading CSV and TSV as people save them.

The first lines decide the delimiter and the Layout, and every row must then fit them. Where the
reader has chosen one of two possible meanings, it tells the user in a notice.
"""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Iterator

from minilsm.formats.cells import MAX_ROW, Splitter, find_delimiter
from minilsm.formats.delimited_export import is_formula
from minilsm.formats.escapes import looks_escaped, unescape
from minilsm.formats.header import TOP_ROWS, Cells, Layout, find_layout, normalized, preview
from minilsm.formats.hints import Hints, Notices, Row
from minilsm.formats.lines import BOM, Lines

_LDB_LINE = re.compile(r".* ==> |[^,;\t]* : |Keys in range: ")


def read_delimited(lines: Lines, hints: Hints, is_tsv: bool, notices: Notices) -> Iterator[Row]:
    lines.limit_to(MAX_ROW)
    if hints.delimiter is None and hints.header is None:
        _refuse_ldb_output(lines.head)
    delimiter = find_delimiter(lines, hints, is_tsv)
    splitter = Splitter(lines, delimiter, hints, lines.has_bom)
    rows = iter(splitter)
    first = list(itertools.islice(rows, TOP_ROWS))
    if not first:
        return
    layout = find_layout(first, hints)
    _note_top(first, layout, hints, notices)
    header_line, header = layout.header or (0, [])
    width = layout.width
    fields = header[:width] or [str(it + 1) for it in range(width)]
    for line, cells in itertools.chain(first, rows):
        if line <= header_line:
            continue
        if header and (line in splitter.bom_lines or cells[0].startswith(BOM)):
            if normalized([it.strip(BOM + '"') for it in cells]) == normalized(header):
                raise ValueError(f"line {line}: the header again, repeated where files were joined")
        if len(cells) < width:
            raise ValueError(f"line {line}: only {len(cells)} of {width} columns")
        if any(cells[width:]):
            raise ValueError(
                f"line {line}: more than {width} columns; a cell that holds the delimiter must be "
                "in double quotes, with no space before them"
            )
        if cells == header and line not in splitter.exported_pairs:
            if not hints.header:
                raise ValueError(f"line {line}: the header again; if it is data, pass --header")
            notices.setdefault("late", f"line {line} repeats the header, and was taken as data")
        if layout.value is None:
            value = json.dumps(dict(zip(fields, cells, strict=False)), ensure_ascii=False)
        else:
            value = cells[layout.value]
        key = cells[layout.key]
        if hints.escaped:
            name = key.encode() if hints.packed_keys else _unescaped(line, key)
            yield line, name, _unescaped(line, value)
            continue
        if key.startswith(("'", BOM)) or value.startswith("'") or "\\" in key or "\\" in value:
            _note_cells(line, key, value if layout.value is not None else "", delimiter, notices)
        if hints.json_values and layout.value is not None:
            value = json.dumps(value, ensure_ascii=False)
        yield line, key.encode(), value.encode()
    notices.update(splitter.notices)
    if splitter.quoted and hints.quotes and not header and "joined" not in notices:
        notices["quoted"] = (
            f"line {splitter.quoted}: the quotes around a cell were removed; to keep them pass "
            "--no-quotes, or for what `minilsm scan` prints, --escaped"
        )


def _unescaped(line: int, cell: str) -> bytes:
    try:
        return unescape(cell.encode())
    except ValueError as error:
        raise ValueError(f"line {line}: {error}") from None


def _refuse_ldb_output(head: list[str]) -> None:
    lines = [it for it in head if it.strip()]
    if lines and all(map(_LDB_LINE.match, lines)):
        raise ValueError(
            "line 1: this looks like the output of RocksDB's ldb, which cannot be read back for "
            "certain; write JSON Lines instead, or if it is a table after all, pass --delimiter"
        )


def _note_top(rows: list[Cells], layout: Layout, hints: Hints, notices: Notices) -> None:
    """Add notices that say which of the first rows were taken as title, header and data."""
    line, cells = rows[0]
    if layout.header is None:
        if hints.header is None:
            notices["top"] = (
                f"line {line} was taken as data: {preview(cells)}; if it is a header, pass --header"
            )
        return
    if layout.is_guess:
        notices["guess"] = (
            f"line {layout.header[0]} was taken as the header: {preview(layout.header[1])}; "
            "if it is data, pass --no-header"
        )
    if skipped := rows.index(layout.header):
        notices["top"] = (
            f"skipped {skipped} row{'s' * (skipped > 1)} as a title above the header on line "
            f"{layout.header[0]}, starting with {preview(cells)}"
        )
    for line, cells in rows[skipped + 1 :]:
        if {"key", "value"} <= set(normalized(cells)):
            notices.setdefault("late", f"line {line} was taken as data: {preview(cells)}")


def _note_cells(line: int, key: str, value: str, delimiter: str, notices: Notices) -> None:
    """Add notices for characters that were kept as data, but may not be meant as data."""
    if key.startswith(BOM):
        notices.setdefault("mark", f"line {line}: kept a byte-order mark that begins the key")
    for cell in (key, value):
        if cell.startswith("'") and is_formula(cell[1:]):
            notices.setdefault(
                "guard",
                f"line {line}: kept the ' before {cell[1:31]!r}; if `minilsm export` put it "
                "there, export again with --exact",
            )
        if delimiter == "\t" and "escapes" not in notices and looks_escaped(cell):
            notices["escapes"] = (
                f"line {line}: backslashes were kept as text; "
                "to read what `minilsm scan` prints, pass --escaped"
            )
