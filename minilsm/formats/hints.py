"""The types that all readers share: the user's options go in, and rows and notices come out."""

from __future__ import annotations

from typing import NamedTuple

Row = tuple[int, bytes, bytes]  # line number, key, value
# Messages for the user, by kind. One of each kind is kept, and shown if the import succeeds.
Notices = dict[str, str]


class Hints(NamedTuple):
    """The options of `minilsm import` that say how to read the file. None means not given."""

    key_column: str | None = None
    value_column: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    whole_row: bool = False
    quotes: bool = True
    escaped: bool = False
    json_values: bool = False
    packed_keys: bool = (
        False  # they are ints or tuples, whose text has no escapes but those of JSON
    )
