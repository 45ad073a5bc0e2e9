"""The keys of a namespace: turning a user's key into the stored one, and back.

A stored key is the namespace's prefix, and then the user's key as bytes. A str is its UTF-8, a
tuple is packed by base/tuples.py, and an int is packed as a tuple of one. In each case the bytes
sort as the values do, except that in a tuple every int sorts before every float.
"""

from __future__ import annotations

import operator
from contextlib import suppress
from typing import Any, Final, final

from minilsm.base.logs import warn_user
from minilsm.base.tuples import is_number, pack, unpack
from minilsm.db.arguments import as_key

Range = tuple[bytes | None, bytes | None, bytes]  # start, stop and prefix, as DB.keys takes them

SORTED_APART: Final = (
    "in a tuple key every int sorts before every float, so a range that mixes the two has the "
    "wrong keys; use int() or float() to give each position one kind of number"
)
_POSITION_BITS: Final = 25  # for each level of nesting; no key has so many elements
_SHOWN: Final = 80  # characters or bytes of a key, in a message


@final
class KeyFormat:
    def __init__(self, prefix: bytes, key_type: object) -> None:
        if not any(key_type is it for it in (bytes, str, int, tuple)):
            raise TypeError(f"key_type must be bytes, str, int or tuple, not {key_type!r}")
        self.prefix: Final = prefix
        self.key_type: Final[Any] = key_type
        self.is_packed: Final = key_type is int or key_type is tuple
        # For each position in a tuple, whether the first number there was a float.
        self._is_float_at: Final[dict[int, bool]] = {}
        self._has_warned = False

    def __reduce__(self) -> tuple[object, ...]:
        return KeyFormat, (self.prefix, self.key_type)

    def encode(self, key: object) -> bytes:
        if self.key_type is bytes:
            return self.prefix + as_key(key)
        try:
            stored = self.prefix + self._typed_to_bytes(key)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{_shown(key)} is no key for {self._described()}: {error}") from None
        if isinstance(key, tuple):
            self._note_numbers(key, 0)
        return stored

    def decode(self, stored: bytes) -> Any:
        data = stored[len(self.prefix) :]
        if self.key_type is bytes:
            return data
        try:
            key = self._typed_from_bytes(data)
        except ValueError as error:
            raise ValueError(
                f"the stored key {stored[:_SHOWN]!r} does not decode in {self._described()} "
                f"({error}); without key_type, the namespace can read or delete it"
            ) from None
        if isinstance(key, tuple):
            self._note_numbers(key, 0)
        return key

    def meet(self, stored: bytes) -> None:
        """Take note of the numbers in a stored key, as decode() does."""
        with suppress(ValueError):
            self.decode(stored)

    def name(self, stored: bytes) -> str:
        """Name a stored key for a message."""
        data = stored[len(self.prefix) :]
        key: object = data
        if self.key_type is not bytes:
            with suppress(ValueError):
                key = self._typed_from_bytes(data)
        return f"the key {_shown(key)} in the namespace {self.prefix[:_SHOWN]!r}"

    def range(self, start: object, stop: object, prefix: object) -> Range:
        low = None if start is None else self.encode(start)
        high = None if stop is None else self.encode(stop)
        if prefix is None:
            return low, high, self.prefix
        stem = self.encode(prefix)
        if self.is_packed:  # leave out ("a\0",), which is packed as the bytes of ("a",), ff and 00
            high = stem + b"\xff" if high is None else min(high, stem + b"\xff")
        return low, high, stem

    def _note_numbers(self, elements: tuple[object, ...], outer: int) -> None:
        """Warn if an int and a float have come at one position. `outer` is that of `elements`."""
        position = outer << _POSITION_BITS
        for element in elements:
            position += 1
            if isinstance(element, tuple):
                self._note_numbers(element, position)
            elif is_number(element):
                is_float = isinstance(element, float)
                if self._is_float_at.setdefault(position, is_float) != is_float:
                    self._warn_of_numbers(position)

    def _warn_of_numbers(self, position: int) -> None:
        """The message has no key, so that Python does not repeat it for each Namespace object."""
        if not self._has_warned:
            self._has_warned, indexes = True, ""
            while position:
                position, index = divmod(position, 1 << _POSITION_BITS)
                indexes = f"[{index - 1}]{indexes}"
            warn_user(
                f"the namespace {self.prefix[:_SHOWN]!r} has met both ints and floats at "
                f"key{indexes}; {SORTED_APART}"
            )

    def _typed_to_bytes(self, key: Any) -> bytes:
        if self.key_type is str and isinstance(key, str):
            return as_key(key.encode())
        if self.key_type is tuple and isinstance(key, tuple):
            return as_key(pack(key))
        if self.key_type is int and hasattr(key, "__index__"):
            return pack((int(operator.index(key)),))
        raise TypeError(f"its type is {type(key).__name__}")

    def _typed_from_bytes(self, data: bytes) -> object:
        if self.key_type is str:
            return data.decode()
        elements = unpack(data)
        if self.key_type is tuple:
            return elements
        if len(elements) != 1 or type(elements[0]) is not int:
            raise ValueError("it is a tuple, and not one int")
        return elements[0]

    def _described(self) -> str:
        return f"the namespace {self.prefix[:_SHOWN]!r} with key_type={self.key_type.__name__}"


def _shown(key: object) -> str:
    import reprlib

    short = reprlib.Repr()
    short.maxstring = short.maxother = _SHOWN
    try:
        return short.repr(key)
    except ValueError:  # Python refuses to print an int of thousands of digits
        return f"this {type(key).__name__}"
