"""Showing bytes and sizes. Whatever a database holds reaches the terminal as inert text."""

from __future__ import annotations

import sys

_NAMED = {"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"}


def _escape_character(character: str) -> str:
    if character in _NAMED:
        return _NAMED[character]
    if character.isprintable():
        return character
    errors = "surrogateescape" if "\udc80" <= character <= "\udcff" else "surrogatepass"
    return "".join(f"\\x{byte:02x}" for byte in character.encode(errors=errors))


def escape_text(text: str, keep: str = "") -> str:
    """Backslash-escape what is not printable, and the backslash, but for those in `keep`."""
    if text.isprintable() and "\\" not in text:
        return text
    return "".join(it if it in keep else _escape_character(it) for it in text)


def escape(data: bytes, in_hex: bool = False, keep: str = "") -> str:
    return data.hex() if in_hex else escape_text(data.decode(errors="surrogateescape"), keep)


def show(line: str = "") -> None:
    """Print a line of output, as UTF-8 whatever the locale."""
    sys.stdout.buffer.write(f"{line}\n".encode())


def show_json(document: object) -> None:
    import json

    show(json.dumps(document, indent=1))


def tell(message: str) -> None:
    """Print one line on standard error."""
    print(escape_text(message, keep="\\"), file=sys.stderr)


def readable_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"


def counted(count: int, one: str, many: str | None = None) -> str:
    return f"{count} {one if count == 1 else many or one + 's'}"
