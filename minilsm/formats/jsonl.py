"""JSON Lines: {"key": ..., "value": ...}, with key_base64 or value_base64 where not UTF-8."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from json.encoder import encode_basestring, encode_basestring_ascii
from typing import IO, Any

from minilsm.formats.header import preview
from minilsm.formats.hints import Hints, Notices, Row
from minilsm.formats.lines import BOM


class _Number(str):
    """A JSON number, kept as its text so that it is stored exactly as it was written."""


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) != len(pairs):
        raise ValueError("a field is given twice")
    return fields


DECODER = json.JSONDecoder(
    object_pairs_hook=_object, parse_int=_Number, parse_float=_Number, parse_constant=_Number
)


def _json_text(value: Any) -> str:
    if isinstance(value, dict):
        fields = [f"{encode_basestring(name)}:{_json_text(it)}" for name, it in value.items()]
        return f"{{{','.join(fields)}}}"
    if isinstance(value, list):
        return f"[{','.join([_json_text(it) for it in value])}]"
    return value if isinstance(value, _Number) else json.dumps(value, ensure_ascii=False)


def as_bytes(name: str, value: Any) -> bytes:
    """Encode a string without its quotes, and anything else as JSON. `name` is for errors."""
    try:
        return (value if isinstance(value, str) else _json_text(value)).encode()
    except UnicodeEncodeError:
        raise ValueError(f"{name!r} is not valid Unicode") from None


def value_as_bytes(line: int, name: str, value: Any, hints: Hints, notices: Notices) -> bytes:
    if hints.json_values:
        return as_bytes(name, _json_text(value))
    if value is None:
        notices.setdefault("null", f"line {line}: a null was stored as the text null")
    return as_bytes(name, value)


def _from_base64(record: dict[str, Any], name: str, advice: str) -> bytes | None:
    """Decode the field `name`_base64. Return None if the record has the field `name` instead."""
    encoded = f"{name}_base64"
    if name in record and encoded in record:
        raise ValueError(f'both "{name}" and "{encoded}" are given')
    if name in record:
        return None
    if encoded not in record:
        if len(record) == 1 and isinstance(next(iter(record.values())), list):
            advice = "if that holds the rows, save its array as a file of its own"
        found = preview(list(record), 12) or "none"
        raise ValueError(f'no field "{name}" or "{encoded}"; the object has {found}; {advice}')
    try:
        if type(record[encoded]) is str:
            return base64.b64decode(record[encoded], validate=True)
    except ValueError:
        pass
    raise ValueError(f'"{encoded}" is not valid base64')


def read_record(line: int, record: Any, hints: Hints, notices: Notices) -> Row:
    if not isinstance(record, dict):
        raise ValueError("expected a JSON object")
    key_name, value_name = hints.key_column or "key", hints.value_column or "value"
    if record.get(key_name, "") is None:
        raise ValueError(f'"{key_name}" is null, which is no key')
    advice = "choose another with --key-column"
    if not hints.whole_row and value_name not in record and f"{value_name}_base64" not in record:
        advice += ", and pass --value-column or --whole-row"
    if (key := _from_base64(record, key_name, advice)) is None:
        key = as_bytes(key_name, record[key_name])
    if hints.whole_row:
        return line, key, as_bytes("the row", record)
    advice = "choose another with --value-column, or store all fields with --whole-row"
    if (value := _from_base64(record, value_name, advice)) is None:
        return line, key, value_as_bytes(line, value_name, record[value_name], hints, notices)
    if hints.json_values:
        raise ValueError(f'"{value_name}_base64" is not JSON; import it without --json-values')
    return line, key, value


@contextmanager
def at_line(line: int, item: int = 0) -> Iterator[None]:
    """Add a line number to errors in a JSON document: the decoder's if it has one, else `line`."""
    try:
        yield
    except json.JSONDecodeError as error:
        advice = "; several objects must be in an array, or each on one line"
        advice *= error.msg == "Extra data" and error.doc.startswith("{", error.pos)
        raise ValueError(f"line {error.lineno}: not JSON ({_cause(error)}){advice}") from None
    except (ValueError, RecursionError) as error:
        where = f" (item {item} of the array)" if item else ""
        raise ValueError(f"line {line}: {_reason(error)}{where}") from None


def _reason(error: Exception) -> str:
    return "the JSON is nested too deeply" if isinstance(error, RecursionError) else str(error)


def _cause(error: json.JSONDecodeError) -> str:
    return f"{error.msg}, column {error.colno}"


def read_jsonl(lines: Iterable[str], hints: Hints, notices: Notices) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if not line or line.isspace():
            continue
        try:
            record = DECODER.decode(line.removeprefix(BOM))  # each concatenated file may have a BOM
            if not isinstance(record, dict):
                raise ValueError(
                    "expected one JSON object a line; for an array, pass --format json"
                )
            row = read_record(number, record, hints, notices)
        except json.JSONDecodeError as error:
            cause = _cause(error)
            raise ValueError(f"line {number}: expected one JSON object a line ({cause})") from None
        except (ValueError, RecursionError) as error:
            raise ValueError(f"line {number}: {_reason(error)}") from None
        yield row


def encode_field(name: str, data: bytes, ascii_only: bool) -> str:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        return f'"{name}_base64": "{base64.b64encode(data).decode()}"'
    return f'"{name}": {(encode_basestring_ascii if ascii_only else encode_basestring)(text)}'


def write_jsonl(
    items: Iterable[tuple[bytes, bytes]], out: IO[bytes], ascii_only: bool, keys_are_json: bool
) -> None:
    for key, value in items:
        first = f'"key": {key.decode()}' if keys_are_json else encode_field("key", key, ascii_only)
        out.write(f"{{{first}, {encode_field('value', value, ascii_only)}}}\n".encode())
