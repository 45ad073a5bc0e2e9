"""Values that expire. Such a value is stored behind a header that gives its *deadline*:

    <minilsm-expires 1767225600.250>the value

The deadline is a time of the wall clock, in seconds since 1970, and always has this many digits.
The header is text so that it stays readable, and stays whole, in every tool that shows or exports
the value. A value without a header never expires.

In the code, times and durations are whole milliseconds.
"""

from __future__ import annotations

import math
import time
from typing import Any, Final, final

from librt.strings import BytesWriter
from mypy_extensions import i64, u8

from minilsm.base.coding import hash32

NEVER: Final = 9_999_999_999_999  # in the year 2286
HEADER_SIZE: Final = 32

_MARKER: Final = b"<minilsm-expires "
_FIRST_DIGIT: Final = 17
_POINT: Final = 27
_LAST_DIGIT: Final = 30
_ZERO: Final = 0x30
_NO_HEADER: Final = -1


def now() -> i64:
    """The result is always before NEVER."""
    clock: i64 = int(time.time() * 1000.0)
    return 0 if clock < 0 else min(clock, NEVER - 1)


def milliseconds(ttl: Any) -> i64:
    """Check a ttl, and round it up."""
    if type(ttl) is not int and type(ttl) is not float:
        ttl = _seconds(ttl)
    if not ttl > 0:  # which is also true of NaN
        raise ValueError(f"ttl must be more than 0 seconds, or math.inf for never, not {ttl}")
    rounded: int = math.ceil(min(ttl * 1000, NEVER))
    return rounded


def _seconds(ttl: object) -> float:
    import datetime
    import numbers

    if isinstance(ttl, datetime.timedelta):
        return ttl.total_seconds()
    # numpy's timedelta64 claims to be a number, whatever its unit is.
    if isinstance(ttl, numbers.Real) and type(ttl).__name__ not in ("bool", "timedelta64"):
        return float(ttl)
    raise TypeError(
        f"ttl must be a number of seconds or a datetime.timedelta, not {type(ttl).__name__}"
    )


def with_deadline(value: bytes, deadline: i64) -> bytes:
    """Return the stored form of `value`. A deadline of NEVER or later is left out if it can be."""
    if deadline >= NEVER:
        if not has_header(value):
            return value
        deadline = NEVER
    header = BytesWriter()
    header.write(b"<minilsm-expires 0000000000.000>")
    place: i64 = _LAST_DIGIT
    while deadline > 0:
        if place != _POINT:
            header[place] = u8(_ZERO + deadline % 10)
            deadline //= 10
        place -= 1
    return header.getvalue() + value


def has_header(stored: bytes) -> bool:
    return _read_header(stored) != _NO_HEADER


def deadline_of(stored: bytes) -> i64:
    deadline = _read_header(stored)
    return NEVER if deadline == _NO_HEADER else deadline


def is_expired(stored: bytes) -> bool:
    return deadline_of(stored) <= now()


def value_if_live(stored: bytes) -> bytes | None:
    """Return the value without its header, or None if it has expired. This parses only once."""
    deadline = _read_header(stored)
    if deadline == _NO_HEADER:
        return stored
    return None if deadline <= now() else stored[HEADER_SIZE:]


def without_header(stored: bytes) -> bytes:
    return stored[HEADER_SIZE:] if has_header(stored) else stored


def _read_header(stored: bytes) -> i64:
    if len(stored) < HEADER_SIZE or not stored.startswith(_MARKER):
        return _NO_HEADER
    if stored[_POINT] != ord(".") or stored[_LAST_DIGIT + 1] != ord(">"):
        return _NO_HEADER
    deadline: i64 = 0
    for place in range(i64(_FIRST_DIGIT), _LAST_DIGIT + 1):
        if place != _POINT:
            digit: i64 = stored[place] - _ZERO
            if not 0 <= digit <= 9:
                return _NO_HEADER
            deadline = 10 * deadline + digit
    return deadline


@final
class ExpiringPrefixes:
    """The prefixes under which a compaction may drop what has expired.

    Prefixes are only ever added, and any thread may add one or ask without a lock.
    """

    def __init__(self) -> None:
        self.prefixes: Final[set[bytes]] = set()
        self._lengths: Final[list[int]] = []  # of the prefixes

    def add(self, prefix: bytes) -> bool:
        """Return whether the prefix is new."""
        if prefix in self.prefixes:
            return False
        if len(prefix) not in self._lengths:
            self._lengths.append(len(prefix))
        self.prefixes.add(prefix)
        return True

    def digest(self) -> int:
        """A number by which a later opening can tell that it has the same prefixes; 0 for none."""
        return sum([int(hash32(it)) + 1 for it in self.prefixes.copy()])

    def covers(self, key: bytes) -> bool:
        for length in self._lengths:
            if key[:length] in self.prefixes:
                return True
        return False
