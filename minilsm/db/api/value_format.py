"""The values of a namespace: turning a user's value into the stored one, and back.

A value passes through the codec. If the namespace has a ttl, it also gets a header with its
deadline (base/expiry.py).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final, final

from mypy_extensions import i64

from minilsm.base import expiry
from minilsm.db.api.key_types import KeyFormat
from minilsm.db.arguments import as_value

_NO_TTL: Final = 0


@final
class ValueFormat:
    def __init__(
        self,
        keys: KeyFormat,
        dumps: Callable[[Any], Any] | None,
        loads: Callable[[bytes], Any] | None,
        ttl: object,
    ) -> None:
        """`dumps` and `loads` are None if there is no codec."""
        self.keys: Final = keys
        self.has_codec: Final = dumps is not None
        self.expires: Final = ttl is not None
        self._dumps: Final = dumps
        self._loads: Final = loads
        self._given_ttl: Final = ttl
        self._ttl: Final[i64] = _NO_TTL if ttl is None else expiry.milliseconds(ttl)

    def __reduce__(self) -> tuple[object, ...]:
        return ValueFormat, (self.keys, self._dumps, self._loads, self._given_ttl)

    def encode(self, key: bytes, value: object, ttl: object) -> bytes:
        """`key` is the stored key. A `ttl` of None stands for the namespace's own."""
        dumps = self._dumps
        if dumps is not None:
            try:
                value = dumps(value)
            except Exception as error:
                error.add_note(f"The codec could not encode the value of {self.keys.name(key)}.")
                raise
        if ttl is None and not self.expires:
            return as_value(value)
        self.require_expiry("put(ttl=)")
        lifetime = self._ttl if ttl is None else expiry.milliseconds(ttl)
        return as_value(expiry.with_deadline(as_value(value), expiry.now() + lifetime))

    def decode(self, key: bytes, stored: bytes) -> Any:
        return self._load(key, expiry.without_header(stored) if self.expires else stored)

    def found(self, key: bytes, stored: bytes | None, default: object) -> Any:
        """Return what a get returns, after its lookup has found `stored`."""
        data = expiry.value_if_live(stored) if self.expires and stored is not None else stored
        return default if data is None else self._load(key, data)

    def hides(self, stored: bytes) -> bool:
        """Whether reads must act as if the entry with this value were not there."""
        return self.expires and expiry.is_expired(stored)

    def require_expiry(self, feature: str) -> None:
        if not self.expires:
            raise ValueError(
                f"{feature} needs a namespace that is opened with a ttl, by its readers too; with "
                "ttl=math.inf, only the entries that are given a ttl of their own expire"
            )

    def _load(self, key: bytes, data: bytes) -> Any:
        loads = self._loads
        if loads is None:
            return data
        try:
            return loads(data)
        except Exception as error:
            error.add_note(f"The codec could not decode the value of {self.keys.name(key)}.")
            if not self.expires and expiry.has_header(data):
                error.add_note("That value expires. To read it, open the namespace with a ttl.")
            raise
