"""The one place where an imported file's bytes become lines of text."""

from __future__ import annotations

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from typing import IO, Any

Row = tuple[int, bytes, bytes]  # line number, key, value

_MARKS = (  # UTF-32's first, because its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {b"PK\x03\x04": "a zip or .xlsx file", b"\x1f\x8b\x08": "compressed with gzip"}
_HEAD_LINES = 1000
_HEAD_CHARACTERS = 1 << 20

# Undecodable bytes become a lone surrogate, so that the line they are in can be named.
_UNDECODABLE = re.compile("[\ud800-\udfff]")
codecs.register_error("minilsm-mark", lambda error: ("\udfff", getattr(error, "end", 0)))


class _Rewound(io.RawIOBase):
    """A stream whose first bytes have been read already; it may be a pipe."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head = head
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head or self._rest.read(len(buffer))
        self._head = b""
        buffer[: len(data)] = data
        return len(data)


def _choose_encoding(head: bytes, asked: str | None) -> str:
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise ValueError(f"line 1: this is {what}, not text; save or unpack it as CSV first")
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if asked is None:
        return marked or "utf-8"
    try:
        "".encode(asked)
        name = codecs.lookup(asked).name.removesuffix("-sig")
    except LookupError:
        raise ValueError(f"unknown encoding {asked!r}") from None
    if marked and not marked.startswith(name):
        raise ValueError(f"line 1: the byte-order mark says {marked}, not {asked}")
    if not marked and name in ("utf-16", "utf-32"):
        raise ValueError(f"line 1: with no byte-order mark, say {name}-le or {name}-be")
    return marked or name


class Lines:
    """Iterates once over the lines, with their endings. `head` has the first ones beforehand."""

    def __init__(self, source: IO[bytes], encoding: str | None) -> None:
        start = source.read(4)
        self._encoding = _choose_encoding(start, encoding)
        self._allow_nul = encoding is not None
        raw = io.BufferedReader(_Rewound(start, source), 1 << 16)
        self._rest = self._check(io.TextIOWrapper(raw, self._encoding, "minilsm-mark", newline=""))
        self.head: list[str] = []
        size = 0
        for line in itertools.islice(self._rest, _HEAD_LINES):
            self.head.append(line)
            size += len(line)
            if size > _HEAD_CHARACTERS:
                break

    def __iter__(self) -> Iterator[str]:
        return itertools.chain(self.head, self._rest)

    def look_like_json(self) -> bool:
        return bool(re.match(r'\s*(\[\s*)?\{\s*"', "".join(self.head[:10])))

    def _check(self, stream: IO[str]) -> Iterator[str]:
        for number, line in enumerate(stream, 1):
            if "\0" in line and not self._allow_nul:
                raise ValueError(
                    f"line {number}: a NUL character; for UTF-16 without a byte-order mark pass "
                    "--encoding utf-16-le or utf-16-be, and to keep NULs --encoding utf-8"
                )
            if not line.isascii() and _UNDECODABLE.search(line):
                raise ValueError(
                    f"line {number}: not valid {self._encoding}; "
                    "name the file's encoding, such as --encoding cp1252"
                )
            yield line.removeprefix("\ufeff") if number == 1 else line
