"""Tuples as bytes that sort as the tuples do, in the format of FoundationDB's tuple layer.

A packed tuple is its elements, one after the other. Each begins with a type code:

    00              None; inside a nested tuple it is 00 ff
    01 ... 00       bytes, with each 00 written as 00 ff
    02 ... 00       str, as UTF-8 and likewise
    05 ... 00       a nested tuple
    14 + n, 14 - n  a positive or a negative int of n bytes, up to 8; 14 alone is zero
    1d n, 0b ~n     a positive or a negative int of n bytes, up to 255
    21              a float: its 8 bytes with the sign bit inverted, or all bits if it is negative
    26, 27          False, True

An int is big-endian, and a negative one has the bits of its magnitude inverted. No type code is ff,
so the tuples that begin with the elements packed as P are those from P up to P + ff.

unpack() accepts only what pack() writes, so that a key which a scan yields can also be looked up.
The exception is the magnitude 2**64 - 1, which it reads in both forms: see _LONG_INT.
"""

from __future__ import annotations

import math
import operator
import struct
from typing import Any, Final

from librt.strings import BytesWriter
from mypy_extensions import i64

MAX_DEPTH: Final = 32  # of tuples inside tuples, counting the outermost
MAX_INT_SIZE: Final = 255

_NONE: Final = 0x00
_BYTES: Final = 0x01
_STR: Final = 0x02
_TUPLE: Final = 0x05
_LONG_NEGATIVE: Final = 0x0B
_ZERO: Final = 0x14
_LONG_POSITIVE: Final = 0x1D
_FLOAT: Final = 0x21
_FALSE: Final = 0x26
_TRUE: Final = 0x27
_ESCAPE: Final = 0xFF

# From this magnitude on, ints take the 1d or 0b form. This value still fits 8 bytes, but
# FoundationDB's Python package draws the line here. Its document draws it one higher.
_LONG_INT: Final = (1 << 64) - 1
_DOUBLE: Final = struct.Struct(">d")
_INVERTED: Final = bytes(range(255, -1, -1))
_TOO_DEEP: Final = f"tuples are nested more than {MAX_DEPTH} deep"


def pack(elements: tuple[object, ...]) -> bytes:
    out = BytesWriter()
    _write_elements(out, elements, 1)
    return out.getvalue()


def _write_elements(out: BytesWriter, elements: tuple[object, ...], depth: i64) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(_TOO_DEEP)
    for element in elements:
        if isinstance(element, str):
            _write_string(out, _STR, element.encode())
        elif isinstance(element, bool):
            out.append(_TRUE if element else _FALSE)
        elif isinstance(element, int):
            _write_int(out, element)
        elif isinstance(element, bytes):
            _write_string(out, _BYTES, element)
        elif isinstance(element, float):
            _write_float(out, element)
        elif element is None:
            out.write(b"\0" if depth == 1 else b"\0\xff")
        elif isinstance(element, tuple):
            out.append(_TUPLE)
            _write_elements(out, element, depth + 1)
            out.append(0)
        else:
            _write_int(out, _as_int(element))


def _as_int(element: Any) -> int:
    try:
        return operator.index(element)
    except TypeError:
        allowed = "None, bytes, str, int, float, bool or tuple"
        raise TypeError(f"an element must be {allowed}, not {type(element)}") from None


def _write_string(out: BytesWriter, code: i64, data: bytes) -> None:
    out.append(code)
    out.write(data.replace(b"\0", b"\0\xff"))
    out.append(0)


def _write_int(out: BytesWriter, number: int) -> None:
    magnitude = abs(number)
    size = (magnitude.bit_length() + 7) >> 3
    if size > MAX_INT_SIZE:
        raise ValueError(f"an int of {size} bytes is over the limit of {MAX_INT_SIZE}")
    if magnitude < _LONG_INT:
        out.append(_ZERO - size if number < 0 else _ZERO + size)
    else:
        out.append(_LONG_NEGATIVE if number < 0 else _LONG_POSITIVE)
        out.append(size ^ 0xFF if number < 0 else size)
    digits = magnitude.to_bytes(size, "big")
    out.write(digits.translate(_INVERTED) if number < 0 else digits)


def _write_float(out: BytesWriter, number: float) -> None:
    data = _DOUBLE.pack(number)
    out.append(_FLOAT)
    out.write(data.translate(_INVERTED) if data[0] & 0x80 else _flip_sign(data))


def _flip_sign(data: bytes) -> bytes:
    return bytes([data[0] ^ 0x80]) + data[1:]


def numbers_in(elements: tuple[object, ...], before: bytes = b"") -> list[tuple[bytes, bool]]:
    """For each int or float, return the packed bytes that precede it, and whether it is a float.

    `before` is for nested tuples, and ends with their type code.
    """
    found: list[tuple[bytes, bool]] = []
    for index, element in enumerate(elements):
        head = before + (pack((elements[:index],))[1:-1] if before else pack(elements[:index]))
        if isinstance(element, tuple):
            found += numbers_in(element, head + bytes([_TUPLE]))
        elif is_number(element):
            found.append((head, isinstance(element, float)))
    return found


def is_number(element: object) -> bool:
    """Whether an element is an int or a float that may sort wrongly beside the other kind.

    Infinity is left out, since it sorts after every int, as it should.
    """
    if isinstance(element, float):
        return element != math.inf
    return element is not None and not isinstance(element, (str, bytes, bool, tuple))


def number_range(head: bytes, is_float: bool) -> tuple[bytes, bytes]:
    """The bounds of the packed tuples in which a float, or else an int, follows `head`."""
    low, high = (_FLOAT, _FLOAT) if is_float else (_LONG_NEGATIVE, _LONG_POSITIVE)
    return head + bytes([low]), head + bytes([high + 1])


def unpack(data: bytes) -> tuple[Any, ...]:
    """Raises ValueError if `data` is not a packed tuple."""
    return _read_elements(data, 0, 1)[0]


def _read_elements(data: bytes, pos: i64, depth: i64) -> tuple[tuple[Any, ...], i64]:
    """Like every _read function, return what is at `pos`, and the position after it."""
    if depth > MAX_DEPTH:
        raise ValueError(_TOO_DEEP)
    elements: list[object] = []
    while pos < len(data):
        code: i64 = data[pos]
        pos += 1
        element: object = None
        if code != _NONE:
            element, pos = _read_element(data, pos, code, depth)
        elif depth > 1:
            if not _is_escape(data, pos):
                return tuple(elements), pos
            pos += 1
        elements.append(element)
    if depth > 1:
        raise ValueError("a nested tuple has no end")
    return tuple(elements), pos


def _read_element(data: bytes, pos: i64, code: i64, depth: i64) -> tuple[object, i64]:
    if code == _STR or code == _BYTES:
        string, pos = _read_string(data, pos)
        return string.decode() if code == _STR else string, pos
    if _LONG_NEGATIVE <= code <= _LONG_POSITIVE:
        return _read_int(data, pos, code)
    if code == _FLOAT:
        stored = _take(data, pos, 8)
        bits = _flip_sign(stored) if stored[0] & 0x80 else stored.translate(_INVERTED)
        return _DOUBLE.unpack(bits)[0], pos + 8
    if code == _TUPLE:
        return _read_elements(data, pos, depth + 1)
    if code == _FALSE or code == _TRUE:
        return code == _TRUE, pos
    raise ValueError(f"byte {pos - 1} is no known type code")


def _read_string(data: bytes, pos: i64) -> tuple[bytes, i64]:
    end: i64 = data.find(b"\0", pos)
    while end >= 0 and _is_escape(data, end + 1):
        end = data.find(b"\0", end + 2)
    if end < 0:
        raise ValueError("a string has no end")
    return data[pos:end].replace(b"\0\xff", b"\0"), end + 1


def _read_int(data: bytes, pos: i64, code: i64) -> tuple[int, i64]:
    is_negative = code < _ZERO
    is_long = code == _LONG_NEGATIVE or code == _LONG_POSITIVE
    size: i64 = _ZERO - code if is_negative else code - _ZERO
    if is_long:
        size = _take(data, pos, 1)[0] ^ (0xFF if is_negative else 0)
        pos += 1
    digits = _take(data, pos, size)
    if is_negative:
        digits = digits.translate(_INVERTED)
    magnitude = int.from_bytes(digits, "big")
    if digits.startswith(b"\0") or (is_long and magnitude < _LONG_INT):
        raise ValueError("an int is not in its standard form")
    return -magnitude if is_negative else magnitude, pos + size


def _is_escape(data: bytes, pos: i64) -> bool:
    return pos < len(data) and data[pos] == _ESCAPE


def _take(data: bytes, pos: i64, size: i64) -> bytes:
    if pos + size > len(data):
        raise ValueError("a number is cut short")
    return data[pos : pos + size]
