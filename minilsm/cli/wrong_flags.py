"""Noticing that --namespace, --key-type or --ttl does not fit the keys that are in the database.

These are guesses from a few keys. They ignore damaged tables, which must not stop a write.
"""

from __future__ import annotations

import itertools
import shlex
from contextlib import suppress

import minilsm
from minilsm.base.expiry import has_header
from minilsm.cli.key_space import KeySpace
from minilsm.cli.text import tell
from minilsm.formats.escapes import escape
from minilsm.formats.typed_keys import END_OF_PACKED, FIRST_PACKED, guess_key_type

_FIRST_KEYS = 8  # how many keys a guess about a namespace looks at
_SEPARATORS = (b"/", b":")


def hint_at_flags(db: minilsm.DB, keys: KeySpace, stored: bytes) -> None:
    if advice := _advice_on_prefix(db, keys, stored) or _advice_on_key_type(db, keys, stored):
        tell(f"minilsm: notice: {advice}")
    _warn_of_mixed_numbers(db, keys, stored)


def refuse_wrong_flags(db: minilsm.DB, keys: KeySpace, stored: bytes) -> None:
    """Refuse to write a key that the namespace's readers would miss, or that breaks their scans.

    Without --namespace this only gives a notice, as the keys need not be a namespace's.
    """
    if not keys.is_namespace:
        hint_at_flags(db, keys, stored)
    elif advice := _advice_on_prefix(db, keys, stored):
        raise ValueError(f"{advice}, or else give whole keys without it; nothing was changed")
    elif advice := _advice_on_key_type(db, keys, stored):
        raise ValueError(f"{advice}, or else --key-type bytes; nothing was changed")
    else:
        _warn_of_mixed_numbers(db, keys, stored)


def has_deadlines(db: minilsm.DB, keys: KeySpace) -> bool:
    """Whether `keys` is a namespace in which one of the first or last entries expires."""
    for reverse in (False, True) if keys.is_namespace else ():
        values = db.values(prefix=keys.prefix, reverse=reverse)
        with suppress(minilsm.CorruptionError), values:
            if any(map(has_header, itertools.islice(values, _FIRST_KEYS))):
                return True
    return False


def packed_key_type(reader: minilsm.DB | minilsm.Snapshot, prefix: bytes) -> str | None:
    """Return "int" or "tuple" if there seem to be packed keys of that type under `prefix`."""
    guesses: set[str | None] = set()
    if not reader._store.order.bytewise:
        return None
    with (
        suppress(minilsm.CorruptionError),
        reader.keys(prefix + FIRST_PACKED, prefix + END_OF_PACKED) as keys,
    ):
        guesses = {
            guess_key_type(key[len(prefix) :]) for key in itertools.islice(keys, _FIRST_KEYS)
        }
    return None if not guesses or None in guesses else "int" if guesses == {"int"} else "tuple"


def _warn_of_mixed_numbers(db: minilsm.DB, keys: KeySpace, stored: bytes) -> None:
    """A namespace warns if a range's prefix has an int where a key has a float, or the reverse."""
    if keys.key_type == "tuple":
        with suppress(minilsm.CorruptionError):
            keys.namespace(db).keys(prefix=keys.decode(stored)).close()


def _advice_on_prefix(db: minilsm.DB, keys: KeySpace, stored: bytes) -> str | None:
    """Notice a --namespace that lacks the separator which follows it in every key but `stored`."""
    prefix = keys.prefix
    if not (keys.is_namespace and prefix[-1:].isalnum() and db._store.order.bytewise):
        return None
    whole = _outermost_key(db, prefix, reverse=False)[: len(prefix) + 1]
    if whole[len(prefix) :] not in _SEPARATORS or stored.startswith(whole):
        return None
    if not _outermost_key(db, prefix, reverse=True).startswith(whole):
        return None
    return (
        f"all keys under {escape(prefix)} begin with {escape(whole)}; "
        f"for those, pass --namespace {shlex.quote(escape(whole))}"
    )


def _outermost_key(db: minilsm.DB, prefix: bytes, reverse: bool) -> bytes:
    """Return the first or last key under `prefix`, or b"" if none can be read."""
    key = b""
    with suppress(minilsm.CorruptionError), db.keys(prefix=prefix, reverse=reverse) as found:
        key = next(found, b"")
    return key


def _advice_on_key_type(db: minilsm.DB, keys: KeySpace, stored: bytes) -> str | None:
    end = len(keys.prefix) if keys.is_namespace else max(map(stored.rfind, _SEPARATORS)) + 1
    folder = stored[:end]
    if keys.has_key_type or not folder or guess_key_type(stored[len(folder) :]):
        return None
    if (key_type := packed_key_type(db, folder)) is None:
        return None
    flags = f"--namespace {shlex.quote(escape(folder))} --key-type {key_type}"
    return f"the keys under {escape(folder)} seem to be {key_type}s; for those, pass {flags}"
