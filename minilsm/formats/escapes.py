"""Backslash escapes, by which any bytes reach a terminal as inert text."""

import re
from functools import cache

_NAMED = {"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"}
_MEANINGS = {name.encode(): character.encode() for character, name in _NAMED.items()}
_ESCAPE = r"\\(?:x[0-9a-fA-F]{2}|[\\tnr])"
_SHORTEST_BINARY = 256  # bytes; in fewer, a few stray bytes could outnumber a real word


def _escape_character(character: str) -> str:
    if character in _NAMED:
        return _NAMED[character]
    if character.isprintable():
        return character
    errors = "surrogateescape" if "\udc80" <= character <= "\udcff" else "surrogatepass"
    return "".join(f"\\x{byte:02x}" for byte in character.encode(errors=errors))


@cache
class _Escapes(dict[int, str]):
    """A table for str.translate() that fills itself."""

    def __init__(self, keep: str) -> None:
        super().__init__({ord(it): it for it in keep})

    def __missing__(self, code: int) -> str:
        escaped = _escape_character(chr(code))
        if code <= 0xFFFF:  # to bound the table
            self[code] = escaped
        return escaped


def escape_text(text: str, keep: str = "") -> str:
    """Escape backslashes and unprintable characters, except for the characters in `keep`."""
    if text.isprintable() and "\\" not in text:
        return text
    return text.translate(_Escapes(keep))


def _is_binary(data: bytes) -> bool:
    """Whether at least half of the bytes beyond ASCII are not UTF-8, or there are none."""
    text = data.decode(errors="ignore")
    valid, in_ascii = len(text.encode()), len(text.encode("ascii", "ignore"))
    return len(data) - valid >= valid - in_ascii


def escape(data: bytes, in_hex: bool = False, keep: str = "") -> str:
    """In long binary data, this also escapes the characters that the bytes form by chance.

    A codec can then do all the work, which is ten times as fast.
    """
    if in_hex:
        return data.hex()
    if len(data) >= _SHORTEST_BINARY and not keep and _is_binary(data):
        return data.decode("latin-1").encode("unicode_escape").decode()
    return escape_text(data.decode(errors="surrogateescape"), keep)


def looks_escaped(text: str) -> bool:
    """Whether the text has backslashes, and each of them is part of a valid escape."""
    return "\\" in text and "\\" not in re.sub(_ESCAPE, "", text)


def _unescape_match(match: re.Match[bytes]) -> bytes:
    if match[0] == b"\\":
        raise ValueError(r"a backslash must begin \xNN, \t, \n, \r or \\")
    return _MEANINGS.get(match[0]) or bytes([int(match[0][2:], 16)])


def unescape(text: bytes) -> bytes:
    return re.sub(rf"{_ESCAPE}|\\".encode(), _unescape_match, text) if b"\\" in text else text
