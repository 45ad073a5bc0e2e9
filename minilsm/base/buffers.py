"""Checks for keys and values that are buffers, but whose raw bytes the user hardly meant."""

import re

from minilsm.base.logs import warn_user


def refuse_addresses(view: memoryview, what: str) -> None:
    """Refuse a buffer of objects or pointers: it holds addresses, which are useless once stored."""
    # O, z, X, & and Z are their format codes. Z before e, f, d or g is complex; :x: is a name.
    if view.format != "B" and re.search("[OzX&]|Z(?![efdg])", re.sub(":[^:]*:", "", view.format)):
        raise TypeError(f"a {what} must not be a buffer of objects or pointers; serialize it first")


def warn_if_number(scalar: memoryview, kind: type) -> None:
    """Warn if a key is a number from numpy or the like, since its raw bytes are used.

    int64(5) and int32(5) are equal but become different keys, and keys do not sort by value.
    """
    if not re.fullmatch("[@=<>!]?Z?[?bBhHiIlLqQnNefdg]", scalar.format):
        return
    warn_user(
        f"a key of type {kind.__name__} is taken as its {scalar.nbytes} raw bytes, and not as a "
        "number; use db.namespace(prefix, key_type=int), or to keep these bytes pass "
        "memoryview(key).tobytes()"
    )
