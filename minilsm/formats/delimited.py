"""Reading CSV and TSV as people save them.

The first lines settle a Layout: the delimiter, the header if there is one, and the two columns.
Every row is then held to it. Where two readings are possible the answer is a message, not a guess.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from minilsm.formats.lines import Lines, Row

MAX_CELL = 1 << 26  # characters; it also bounds what an unclosed quote can swallow

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs"}
_TITLE_ROWS = 20
_POSITION = re.compile("[0-9]{1,6}")

_Cells = tuple[int, list[str]]  # with the line that the row starts on


class Hints(NamedTuple):
    """What the user has said."""

    key_column: str | None
    value_column: str | None
    header: bool | None
    delimiter: str | None


class _Layout(NamedTuple):
    key: int
    value: int
    width: int
    header: _Cells | None


def read_delimited(lines: Lines, hints: Hints, tabs: bool) -> Iterator[Row]:
    csv.field_size_limit(MAX_CELL)
    tabs = tabs and any("\t" in line for line in lines.head)
    delimiter = _stated_delimiter(lines, hints) or ("\t" if tabs else _detect(lines.head, hints))
    rows = _rows(lines, delimiter)
    first = list(itertools.islice(rows, _TITLE_ROWS))
    if not first:
        return
    key, value, width, header = _layout(first, hints)
    header_line, names = header or (0, None)
    for line, cells in itertools.chain(first, rows):
        if line <= header_line:
            continue
        if len(cells) < width:
            raise ValueError(f"line {line}: only {len(cells)} of {width} columns")
        if any(cells[width:]):
            raise ValueError(
                f"line {line}: more than {width} columns; a cell that holds the delimiter must be "
                "in double quotes"
            )
        if cells == names and not hints.header:
            raise ValueError(f"line {line}: the header again; if it is data, pass --header")
        yield line, cells[key].encode(), cells[value].encode()


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[_Cells]:
    """The rows that are not blank."""
    reader = csv.reader(lines, delimiter=delimiter, strict=True)
    line = 1
    try:
        for cells in reader:
            if any(cells) and (len(cells) > 1 or not cells[0].isspace()):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: a quote is misplaced or never closed ({error})") from None


def _stated_delimiter(lines: Lines, hints: Hints) -> str | None:
    delimiter = "\t" if hints.delimiter in ("tab", "\\t") else hints.delimiter
    if lines.head and (excel := re.fullmatch(r'("?)sep=(.)\1[\r\n]*', lines.head[0])):
        lines.head[0] = "\n"
        delimiter = delimiter or excel[2]
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError("the delimiter must be one character, not a quote or a line break")
    return delimiter


def _detect(head: list[str], hints: Hints) -> str:
    samples: dict[str, list[_Cells]] = {}
    for delimiter in _DELIMITERS:
        samples[delimiter] = []
        with suppress(ValueError):  # the wrong delimiter, or a row cut off with the head
            samples[delimiter].extend(_rows(head, delimiter))
    for delimiter, sample in samples.items():
        if _named_header(sample, hints):
            return delimiter
    # A delimiter is in every row. Count the rows, so that one bad row is reported as such.
    split = {it: sum(len(cells) > 1 for _, cells in sample) for it, sample in samples.items()}
    most = max(split.values())
    best = [delimiter for delimiter, count in split.items() if count == most]
    if most > 0 and len(best) > 1:
        line, readings = samples[best[0]][0][0], " or ".join(_DELIMITERS[it] for it in best)
        raise ValueError(f"line {line}: columns could be split by {readings}; pass --delimiter")
    return best[0]


def _names(cells: list[str]) -> list[str]:
    return [cell.strip().casefold() for cell in cells]


def _named_header(rows: list[_Cells], hints: Hints) -> _Cells | None:
    """The first row near the top with the names that we look for, or with one that was stated."""
    if hints.header is False:
        return None
    columns = [it for it in (hints.key_column, hints.value_column) if it]
    stated = set(_names([it for it in columns if not _POSITION.fullmatch(it)]))
    named = [(row, set(_names(row[1]))) for row in rows[:_TITLE_ROWS]]
    whole = (row for row, names in named if (stated or {"key", "value"}) <= names)
    return next(whole, None) or next((row for row, names in named if stated & names), None)


def _width(cells: list[str]) -> int:
    """Without the empty columns that spreadsheets add on the right."""
    return max(i for i, cell in enumerate(cells, 1) if cell) if any(cells) else 0


def _layout(rows: list[_Cells], hints: Hints) -> _Layout:
    header = _named_header(rows, hints)
    if header:
        _check_named_header(rows, header, hints)
    elif hints.header:
        header = next((row for row in rows if _width(row[1]) > 1), rows[0])
    line, cells = header or rows[0]
    if len(cells) < 2:
        raise ValueError(
            f"line {line}: one column, and a key and a value need two; pass --delimiter, "
            "or if this is a title, name the header's columns with --key-column and --value-column"
        )
    if not header and hints.header is None:
        _check_first_row_is_data(rows)
    width = _width(cells) if header else max(_width(it) for _, it in rows if len(it) <= len(cells))
    key, value = (
        _column(stated, default, header, line, width)
        for stated, default in ((hints.key_column, "key"), (hints.value_column, "value"))
    )
    if key == value and not (hints.key_column and hints.value_column):
        raise ValueError(f"line {line}: pass both --key-column and --value-column")
    if max(key, value) >= len(cells):
        raise ValueError(f"line {line}: there is no column {max(key, value) + 1}")
    if not header and (hints.key_column or hints.value_column):
        width = len(cells)
    return _Layout(key, value, max(width, key + 1, value + 1), header)


def _check_first_row_is_data(rows: list[_Cells]) -> None:
    line, cells = rows[0]
    if {"key", "value"} & set(_names(cells)):
        doubt = "this may be a header or data; pass --header or --no-header"
    elif _width(cells) == 1 and any(_width(it) > 1 for _, it in rows):
        doubt = "this may be a title or a key with no value; remove it, or pass --no-header"
    elif all(len(it) > 1 and it[1].startswith(" ") for _, it in rows):
        doubt = "a space follows each delimiter, and is never trimmed; to keep it pass --no-header"
    else:
        return
    raise ValueError(f"line {line}: {doubt}")


def _check_named_header(rows: list[_Cells], header: _Cells, hints: Hints) -> None:
    line, cells = header
    if hints.header:
        return
    if any(cell != cell.strip() for cell in cells):
        raise ValueError(
            f"line {line}: the header is padded with spaces, so the data may be too, and it is "
            "never trimmed; pass --header to import the cells as they are"
        )
    if hints.key_column and not _POSITION.fullmatch(hints.key_column):
        return
    for above, title in rows[: rows.index(header)]:
        if _width(title) > 1:
            raise ValueError(
                f"line {above}: this may be a title above the header on line {line}, or data; "
                "pass --header or --no-header"
            )


def _column(stated: str | None, default: str, header: _Cells | None, line: int, width: int) -> int:
    names = _names(header[1]) if header else []
    name = _names([stated or default])[0]
    if _POSITION.fullmatch(name) and int(name) > 0:
        if name in names and names.index(name) != int(name) - 1:
            raise ValueError(f"line {line}: {stated!r} is both a column's name and a position")
        return int(name) - 1
    if names.count(name) > 1:
        raise ValueError(f"line {line}: more than one column is named {name!r}")
    if name in names:
        return names.index(name)
    if stated:
        raise ValueError(f"line {line}: no header near here has a column named {stated!r}")
    if width > 2:
        raise ValueError(f"line {line}: {width} columns; pass --key-column and --value-column")
    return 0 if default == "key" else 1
