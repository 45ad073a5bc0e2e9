"""The text of an int or tuple key, which is JSON: 5, or ["ada", 36].

JSON lacks two kinds of element. Bytes are written as {"bytes": "00ff"}. A float that is not finite
is written as its eight bytes, so infinity is {"float": "7ff0000000000000"}. The text has only
printable characters, and so needs no other escapes.
"""

from __future__ import annotations

import math
import re
import struct
from typing import Any

from minilsm.base.tuples import pack, unpack

# The packed keys that begin with bytes, a str, a tuple, an int or a float lie between these.
FIRST_PACKED, END_OF_PACKED = b"\x01", b"\x22"

_INT = re.compile(r"[ \t]*[+-]?[0-9]+[ \t]*")
_DOUBLE = struct.Struct(">d")


def parse_key(text: bytes, key_type: str) -> bytes:
    """Return the packed key. `key_type` is "int" or "tuple"."""
    try:
        return pack((_int(text.decode()),) if key_type == "int" else _tuple(text.decode()))
    except (ValueError, RecursionError) as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
        shown = text[:60].decode(errors="replace")
        raise ValueError(f"{shown!r} is no {key_type} key: {reason}") from None


def unpack_key(packed: bytes, key_type: str) -> object:
    """Raise ValueError unless `packed` is a key of that type."""
    elements = unpack(packed)
    if key_type == "int" and not _is_one_int(elements):
        raise ValueError("it is a tuple, and not one int")
    return elements[0] if key_type == "int" else elements


def format_key(key: object) -> str:
    """Return the text of a key, or of one element of a key."""
    import json

    if isinstance(key, tuple):
        return f"[{', '.join(map(format_key, key))}]"
    if isinstance(key, bytes):
        return f'{{"bytes": "{key.hex()}"}}'
    if isinstance(key, float) and not math.isfinite(key):
        return f'{{"float": "{_DOUBLE.pack(key).hex()}"}}'
    return json.dumps(key, ensure_ascii=not (isinstance(key, str) and key.isprintable()))


def guess_key_type(key: bytes) -> str | None:
    """Return "int" or "tuple" if the key is a packed one that can hardly be text."""
    try:
        is_text = key.isascii() and key.decode().isprintable()
        elements = unpack(key) if FIRST_PACKED <= key < END_OF_PACKED and not is_text else ()
    except ValueError:
        return None
    return "int" if _is_one_int(elements) else "tuple" if elements else None


def _is_one_int(elements: tuple[Any, ...]) -> bool:
    return len(elements) == 1 and type(elements[0]) is int


def _int(text: str) -> int:
    if not _INT.fullmatch(text):
        raise ValueError("expected only digits, with a sign if it is negative")
    return int(text)


def _tuple(text: str) -> tuple[Any, ...]:
    import json

    try:
        elements = json.loads(text, parse_float=_finite)
    except json.JSONDecodeError:
        elements = None
    if not isinstance(elements, list):
        raise ValueError('expected a JSON array, such as ["ada", 36]')
    return tuple(map(_element, elements))


def _finite(text: str) -> float:
    if math.isinf(number := float(text)):
        raise ValueError(f"{text[:30]} is too large for a float")
    return number


def _element(value: Any) -> object:
    match value:
        case list():
            return tuple(map(_element, value))
        case {"bytes": str(digits), **others} if not others:
            return bytes.fromhex(digits)
        case {"float": str(digits), **others} if not others and len(bytes.fromhex(digits)) == 8:
            return _DOUBLE.unpack(bytes.fromhex(digits))[0]
        case dict():
            raise ValueError('an object must be {"bytes": HEX}, or {"float": HEX} with 16 digits')
    return value
