"""An embedded LSM key-value store with LevelDB's architecture and file format.

The public API is the names here, in `minilsm.cache` and in `minilsm.plyvel`.
"""

import sys
from typing import TYPE_CHECKING

from minilsm.base.build import COMPILED
from minilsm.errors import (
    CacheFullError,
    ClosedError,
    CorruptionError,
    Error,
    ExistsError,
    LockedError,
    NotFoundError,
    ReadOnlyError,
    StaleError,
    StorageError,
    UnsupportedError,
)

__version__ = "0.4.0"

# `open` is left out. Otherwise `from minilsm import *` would hide the builtin.
__all__ = [
    "COMPILED",
    "DB",
    "MAX_BATCH_SIZE",
    "MAX_KEY_SIZE",
    "MAX_VALUE_SIZE",
    "CacheFullError",
    "ClosedError",
    "Comparator",
    "CorruptionError",
    "Cursor",
    "Error",
    "ExistsError",
    "Explanation",
    "LevelStats",
    "LockHolder",
    "LockedError",
    "Namespace",
    "NotFoundError",
    "RangeIterator",
    "ReadOnlyError",
    "Record",
    "Report",
    "Snapshot",
    "StaleError",
    "Stats",
    "Step",
    "StorageError",
    "TableStats",
    "Transaction",
    "UnsupportedError",
    "WriteBatch",
    "destroy",
    "dump",
    "history",
    "read_items",
    "repair",
    "verify",
]

if TYPE_CHECKING:
    from minilsm.base.keys import Comparator
    from minilsm.db.api.cursors import Cursor, RangeIterator
    from minilsm.db.api.namespace import Namespace
    from minilsm.db.api.snapshot import Snapshot
    from minilsm.db.api.stats import LevelStats, LockHolder, Stats, TableStats
    from minilsm.db.api.transaction import Transaction
    from minilsm.db.api.write_batch import WriteBatch
    from minilsm.db.arguments import MAX_BATCH_SIZE, MAX_KEY_SIZE, MAX_VALUE_SIZE
    from minilsm.db.db import DB
    from minilsm.db.dbm import open as open
    from minilsm.db.lifecycle.destroy import destroy
    from minilsm.db.read.explain import Explanation, Step
    from minilsm.db.rescue.any_order import read_items
    from minilsm.db.rescue.dump import dump
    from minilsm.db.rescue.history import Record, history
    from minilsm.db.rescue.repair import repair
    from minilsm.db.rescue.salvage import Report
    from minilsm.db.rescue.verify import verify
else:
    # The engine is imported on first use, so that `minilsm --help` does not wait for that import.
    _HOMES = {
        name: f"minilsm.{module}"
        for module, names in {
            "db.rescue.any_order": "read_items",
            "db.arguments": "MAX_BATCH_SIZE MAX_KEY_SIZE MAX_VALUE_SIZE",
            "db.api.cursors": "Cursor RangeIterator",
            "db.db": "DB",
            "db.dbm": "open",
            "db.api.namespace": "Namespace _same",
            "db.api.transaction": "Transaction",
            "db.lifecycle.destroy": "destroy",
            "db.rescue.dump": "dump",
            "db.read.explain": "Explanation Step",
            "db.rescue.history": "Record history",
            "db.rescue.repair": "repair",
            "db.rescue.salvage": "Report",
            "db.api.snapshot": "Snapshot",
            "db.api.stats": "LevelStats LockHolder Stats TableStats",
            "db.rescue.verify": "verify",
            "db.api.write_batch": "WriteBatch",
            "base.keys": "Comparator",
        }.items()
        for name in names.split()
    }

    # The pickles of earlier releases name modules that have moved since.
    for _moved in ("keys", "db.explain", "db.namespace", "db.salvage", "db.stats"):
        sys.modules[f"minilsm.{_moved}"] = sys.modules[__name__]

    def __getattr__(name: str) -> object:
        if name in ("cache", "plyvel"):
            return __import__(f"minilsm.{name}", fromlist=["__name__"])
        if name not in _HOMES:
            raise AttributeError(f"module 'minilsm' has no attribute {name!r}")
        globals()[name] = getattr(__import__(_HOMES[name], fromlist=[name]), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__", "open"]
