"""Backslash escapes, by which any bytes reach a terminal as inert text."""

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
