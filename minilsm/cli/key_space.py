"""The keys that a command works on, as --namespace and --key-type select them, and their text."""

from __future__ import annotations

import copy
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import click

import minilsm
from minilsm.base.expiry import is_expired, milliseconds
from minilsm.cli.common import to_bytes
from minilsm.cli.text import tell
from minilsm.formats.escapes import escape, looks_escaped, unescape
from minilsm.formats.typed_keys import format_key, parse_key, unpack_key

_TYPES = {"bytes": bytes, "str": str, "int": int, "tuple": tuple}

_namespace_option = click.option(
    "--namespace", metavar="PREFIX", help="Keys are in this namespace, and are written without it."
)
_key_type_option = click.option(
    "--key-type",
    type=click.Choice(list(_TYPES)),
    help="Write a tuple as a JSON array.  [default: bytes]",
)

ttl_option = click.option(
    "--ttl", type=float, metavar="SECONDS", help="Let what is stored expire; inf is never."
)


def key_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add --namespace and --key-type. The command gets them as a KeySpace named `keys`."""

    @functools.wraps(command)
    def with_keys(namespace: str | None, key_type: str | None, **options: Any) -> None:
        in_hex, escaped = options.get("in_hex", False), options.get("escaped", False)
        prefix = None if namespace is None else to_bytes(namespace, False, escaped)
        command(keys=KeySpace(prefix, key_type, in_hex, escaped), **options)

    return _namespace_option(_key_type_option(with_keys))


class KeySpace:
    """--hex and --escaped apply to keys of bytes or str. Those of ints or tuples are *packed*."""

    def __init__(
        self, namespace: bytes | None, key_type: str | None, in_hex: bool, escaped: bool
    ) -> None:
        self.prefix = namespace or b""
        self.is_namespace = namespace is not None  # if so, entries that have expired are hidden
        self.key_type = key_type or "bytes"
        self.is_packed = key_type in ("int", "tuple")
        self.has_key_type = key_type is not None
        self._in_hex = in_hex
        self._escaped = escaped

    def under(self, prefix: str) -> KeySpace:
        """Apply the --prefix of import and export, which extends the namespace's own prefix."""
        if prefix and self.is_namespace and self.is_packed:
            raise ValueError(f"--prefix does not go with a namespace of {self.key_type} keys")
        other = copy.copy(self)
        other.prefix += os.fsencode(prefix)
        return other

    # From text to stored keys.

    def from_argument(self, text: str) -> bytes:
        if self.is_packed:
            return self.stored(os.fsencode(text))
        return self.stored(to_bytes(text, self._in_hex, self._escaped))

    def from_line(self, text: str) -> bytes:
        """Like from_argument(), for a line of a file, which is UTF-8 whatever the locale."""
        if self._in_hex and not self.is_packed:
            return self.from_argument(text)
        is_escaped = self._escaped and not self.is_packed
        return self.stored(unescape(text.encode()) if is_escaped else text.encode())

    def stored(self, name: bytes) -> bytes:
        """`name` is the key's bytes, or for a packed key, its text."""
        if self.is_packed:
            return self.prefix + parse_key(name, self.key_type)
        if self.key_type == "str" and not _is_utf8(name):
            raise ValueError(f"'{escape(name[:60])}' is no str key, as it is not UTF-8")
        return self.prefix + name

    def bounds(self, typed: dict[str, str | None]) -> list[Any]:
        """Turn --start, --stop and --prefix into arguments for the methods of namespace()."""
        texts = typed["start"], typed["stop"], typed["prefix"]
        return [None if it is None else self.decode(self.from_argument(it)) for it in texts]

    def namespace(self, db: minilsm.DB, ttl: float | None = None) -> minilsm.Namespace[Any, bytes]:
        key_type: Any = _TYPES[self.key_type] if self.is_packed else bytes
        return db.namespace(self.prefix, key_type=key_type, ttl=ttl)

    def without_expired(self, db: minilsm.DB) -> minilsm.Namespace[Any, bytes]:
        """Like namespace(), but with --namespace it skips the entries that have expired."""
        return self.namespace(db, math.inf if self.is_namespace else None)

    def lifetime(self, ttl: float | None) -> int | None:
        """Check --ttl, and return it in milliseconds."""
        if ttl is not None and not (ttl > 0 and self.is_namespace):
            raise ValueError("--ttl must be more than 0 seconds, and needs --namespace")
        return None if ttl is None else milliseconds(ttl)

    def hides(self, value: bytes) -> bool:
        return self.is_namespace and is_expired(value)

    # From stored keys to text.

    def decode(self, stored: bytes) -> Any:
        """Return the key as namespace() has it."""
        name = stored[len(self.prefix) :]
        try:
            return unpack_key(name, self.key_type) if self.is_packed else name
        except ValueError as error:
            raise ValueError(
                f"the stored key '{escape(stored[:80])}' is no {self.key_type} ({error}); "
                "to read or delete it, leave out --namespace and --key-type, and pass --escaped"
            ) from None

    def text(self, key: Any) -> str:
        """`key` is as namespace() has it."""
        return format_key(key) if self.is_packed else escape(key, self._in_hex)

    def json_if_packed(self, stored: bytes) -> str | None:
        """For the commands that show whatever is on the disk, and so go on past an invalid key."""
        try:
            return format_key(self.decode(stored)) if self.is_packed else None
        except ValueError:
            return None

    # Hints for a key that was probably typed in the wrong way.

    def may_need_unescaping(self, *typed: str | None) -> bool:
        """Whether a key seems to be copied from the output of scan, but --escaped was not given."""
        return not (self._escaped or self.is_packed) and any(
            looks_escaped(it or "") for it in typed
        )

    def hint_at_escapes(self, *typed: str | None) -> None:
        if self.may_need_unescaping(*typed):
            tell("minilsm: nothing found as typed; for a key as scan prints it, pass --escaped")


def _is_utf8(data: bytes) -> bool:
    return data.decode(errors="ignore").encode() == data
