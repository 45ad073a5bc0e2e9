"""JSON Lines: {"key": ..., "value": ...}, with key_base64 or value_base64 where not UTF-8."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterable, Iterator
from json.encoder import encode_basestring, encode_basestring_ascii
from typing import IO, Any

from minilsm.formats.lines import Row


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) != len(pairs):
        raise ValueError("a field is given twice")
    return fields


def _field(record: dict[str, Any], name: str) -> bytes:
    encoded = f"{name}_base64"
    if (name in record) == (encoded in record):
        raise ValueError(f'expected exactly one of the fields "{name}" and "{encoded}"')
    used = name if name in record else encoded
    text = record[used]
    if not isinstance(text, str):
        raise ValueError(f'"{used}" is not a string; put it in quotes, as nothing is retyped')
    try:
        return text.encode() if used == name else base64.b64decode(text, validate=True)
    except ValueError:
        raise ValueError(
            f'"{used}" is not valid {"Unicode" if used == name else "base64"}'
        ) from None


def read_jsonl(lines: Iterable[str], key_name: str, value_name: str) -> Iterator[Row]:
    decode = json.JSONDecoder(object_pairs_hook=_object).decode
    for number, line in enumerate(lines, 1):
        if not line or line.isspace():
            continue
        try:
            record = decode(line.removeprefix("\ufeff"))  # files joined with cat have several
            if not isinstance(record, dict):
                raise ValueError("expected one JSON object a line")
            row = number, _field(record, key_name), _field(record, value_name)
        except json.JSONDecodeError as error:
            cause = f"{error.msg}, column {error.colno}"
            raise ValueError(f"line {number}: expected one JSON object a line ({cause})") from None
        except (ValueError, RecursionError) as error:
            raise ValueError(f"line {number}: {error}") from None
        yield row


def encode_field(name: str, data: bytes, ascii_only: bool) -> str:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        return f'"{name}_base64": "{base64.b64encode(data).decode()}"'
    return f'"{name}": {(encode_basestring_ascii if ascii_only else encode_basestring)(text)}'


def write_jsonl(items: Iterable[tuple[bytes, bytes]], out: IO[bytes], ascii_only: bool) -> None:
    for key, value in items:
        fields = encode_field("key", key, ascii_only), encode_field("value", value, ascii_only)
        out.write(f"{{{fields[0]}, {fields[1]}}}\n".encode())
