"""The two B-tree stores that db_bench can compare with, for scale."""

from __future__ import annotations

import os
import sqlite3
from typing import Any

from benchlib.engines import Engine, Pairs


class Lmdb(Engine):
    compacts = False
    durability = "a transaction a write, sync=False; no compression, the OS's cache only"

    def open(self) -> None:
        import lmdb

        self.db = lmdb.open(self.path, map_size=1 << 38, sync=False, readahead=False)
        self.put, self.get, self.delete = self._put, self._get, self._delete

    def _put(self, key: bytes, value: bytes) -> None:
        with self.db.begin(write=True) as transaction:
            transaction.put(key, value)

    def _get(self, key: bytes) -> Any:
        with self.db.begin() as transaction:
            return transaction.get(key)

    def _delete(self, key: bytes) -> None:
        with self.db.begin(write=True) as transaction:
            transaction.delete(key)

    def put_synced(self, key: bytes, value: bytes) -> None:
        self._put(key, value)
        self.db.sync(True)

    def write_batch(self, pairs: Pairs) -> None:
        with self.db.begin(write=True) as transaction:
            for key, value in pairs:
                transaction.put(key, value)

    def scan(self, reverse: bool) -> Pairs:
        cursor = self.db.begin().cursor()
        pairs: Pairs = cursor.iterprev() if reverse else cursor.iternext()
        return pairs

    def seek(self, key: bytes) -> Any:
        cursor = self.db.begin().cursor()
        return cursor.iternext() if cursor.set_range(key) else ()


class Sqlite(Engine):
    compacts = False
    durability = "a transaction a write, WAL, synchronous=OFF; no compression"
    threads_may_share = False  # a connection
    _PUT = "INSERT OR REPLACE INTO kv VALUES (?, ?)"

    def open(self) -> None:
        os.makedirs(self.path, exist_ok=True)
        file = os.path.join(self.path, "kv.sqlite")
        self.db = sqlite3.connect(
            file,
            isolation_level=None,
        )
        self.db.executescript(
            f"""PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF;
            PRAGMA cache_size=-{(self.flags.cache_size + self.flags.row_cache_size) // 1024};
            CREATE TABLE IF NOT EXISTS kv (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID"""
        )
        self.put, self.get, self.delete = self._put, self._get, self._delete

    def _put(self, key: bytes, value: bytes) -> None:
        self.db.execute(self._PUT, (key, value))

    def _get(self, key: bytes) -> Any:
        row = self.db.execute("SELECT value FROM kv WHERE key = ?", (key,)).fetchone()
        return row and row[0]

    def _delete(self, key: bytes) -> None:
        self.db.execute("DELETE FROM kv WHERE key = ?", (key,))

    def put_synced(self, key: bytes, value: bytes) -> None:
        self.db.execute("PRAGMA synchronous=FULL")
        self._put(key, value)
        self.db.execute("PRAGMA synchronous=OFF")

    def write_batch(self, pairs: Pairs) -> None:
        self.db.execute("BEGIN")
        self.db.executemany(self._PUT, pairs)
        self.db.execute("COMMIT")

    def scan(self, reverse: bool) -> Pairs:
        pairs: Pairs = self.db.execute(f"SELECT * FROM kv ORDER BY key {'DESC' * reverse}")
        return pairs

    def seek(self, key: bytes) -> Any:
        query = "SELECT * FROM kv WHERE key >= ? ORDER BY key"
        return self.db.execute(query, (key,))
