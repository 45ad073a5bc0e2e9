"""Checking the numbers in the bounds of a range of tuple keys against the stored keys.

Every int sorts before every float. So a bound of the one kind takes in all the keys of the other
kind, or none of them, whatever their values. Each check seeks to where such keys would be.
"""

from __future__ import annotations

from typing import Final, final

from mypy_extensions import i64

from minilsm.base.tuples import number_range, numbers_in
from minilsm.db.api.key_types import SORTED_APART
from minilsm.db.api.readable import Readable
from minilsm.db.api.value_format import ValueFormat

# Checking a read costs as much as a short read does. So after the first few, not all are checked.
_READS_PER_CHECK: Final = 64


@final
class NumberBounds:
    """The bounds must be valid keys of the namespace, or None."""

    def __init__(self, form: ValueFormat) -> None:
        self._form: Final = form
        self._reads: i64 = 0

    def __reduce__(self) -> tuple[object, ...]:
        return NumberBounds, (self._form,)

    def warn_of_mismatch(
        self, reader: Readable, start: object, stop: object, prefix: object
    ) -> None:
        """A read of ints never comes to the floats, so the namespace has to be shown one."""
        if self._form.keys.key_type is not tuple:
            return
        self._reads += 1
        if self._reads < _READS_PER_CHECK or self._reads % _READS_PER_CHECK == 0:
            for head, is_float in {*_numbers(start), *_numbers(stop), *_numbers(prefix)}:
                if (stored := self._first_key(reader, head, not is_float)) is not None:
                    self._form.keys.meet(stored)

    def refuse_mismatch(
        self, reader: Readable, start: object, stop: object, prefix: object
    ) -> None:
        """A prefix matches exactly, so it is refused only if no key has its kind of number."""
        for bound, is_prefix in [(start, False), (stop, False), (prefix, True)]:
            for head, is_float in _numbers(bound):
                if is_prefix and self._first_key(reader, head, is_float) is not None:
                    continue
                if (stored := self._first_key(reader, head, not is_float)) is not None:
                    ours, theirs = ("a float", "an int") if is_float else ("an int", "a float")
                    raise ValueError(
                        f"nothing was deleted, as a bound has {ours} where "
                        f"{self._form.keys.name(stored)} has {theirs}; {SORTED_APART}"
                    )

    def _first_key(self, reader: Readable, head: bytes, is_float: bool) -> bytes | None:
        low, high = number_range(self._form.keys.prefix + head, is_float)
        with reader.keys(low, high)._in_namespace(self._form, False) as keys:
            first: bytes | None = next(keys, None)
            return first


def _numbers(bound: object) -> list[tuple[bytes, bool]]:
    return numbers_in(bound) if isinstance(bound, tuple) else []
