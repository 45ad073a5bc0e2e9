"""plyvel's API on minilsm, so that a program switches with `from minilsm import plyvel`.

Only arguments, results and exceptions are translated here. plyvel's documentation applies.
This package imports only minilsm's public API and base/.
"""

import sys

from minilsm.base.public import publish
from minilsm.plyvel import _plyvel as _plyvel
from minilsm.plyvel.batch import WriteBatch as WriteBatch
from minilsm.plyvel.db import DB, destroy_db, repair_db
from minilsm.plyvel.db import PrefixedDB as PrefixedDB
from minilsm.plyvel.db import Snapshot as Snapshot
from minilsm.plyvel.errors import CorruptionError, Error, IOError, IteratorInvalidError
from minilsm.plyvel.iterators import Iterator as Iterator
from minilsm.plyvel.iterators import RawIterator as RawIterator

__all__ = [
    "DB",
    "CorruptionError",
    "Error",
    "IOError",
    "IteratorInvalidError",
    "destroy_db",
    "repair_db",
]

__version__ = "1.5.1"  # of the plyvel whose API this is
__leveldb_version__ = _plyvel.__leveldb_version__

_CLASSES = (DB, WriteBatch, PrefixedDB, Snapshot, Iterator, RawIterator)


def install() -> None:
    """Make `import plyvel` give this module. Call this before anything imports plyvel."""
    adapter = sys.modules[__name__]
    if sys.modules.get("plyvel") not in (None, adapter):
        raise RuntimeError("plyvel has been imported already; call install() before that import")
    sys.modules.update({"plyvel": adapter, "plyvel._plyvel": _plyvel})
    # Some libraries recognize a class by its qualified name. The exceptions are not renamed, so
    # that a process which has not called install() can unpickle them.
    publish(*_CLASSES, home="plyvel._plyvel")


# Unlike globals(), getattr() resolves a lazy import.
publish(*[getattr(sys.modules[__name__], it) for it in __all__], home=__name__)
publish(*DB.__mro__[1:-1], *_CLASSES, home=__name__)  # DB's base classes too, for help()
