"""Measure a store of sessions: the time of puts and gets, and the size of its directory.

Each store writes the same values, and in between gets random live sessions. The wall clock moves on
a millisecond with each put, so the same number of sessions is live in every store, however fast it
is. The stores take turns (benchlib/turns.py).
"""

from __future__ import annotations

import argparse
import os
import random
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import minilsm

from benchlib.text import table
from benchlib.turns import Turns, take_turns

_PUTS_PER_TURN = 2000
_GETS_PER_TURN = 1000
_SECONDS_PER_PUT = 0.001
_SIZE = 1000

_Methods = tuple[Callable[[str, bytes], object], Callable[[str], Any]]  # put and get

# Each store with a ttl is followed by its peer. "Overwriting" reuses the key of the session that
# would expire, and so has as much live data. With a long ttl, no session expires during the run.
_STORES = (
    "ttl",
    "no ttl, overwriting",
    "long ttl, keeping all",
    "no ttl, keeping all",
    "ttl, shared",
    "diskcache",
)


class Result(NamedTuple):
    put: float  # seconds
    get: float
    peak: int  # bytes
    closed: int


@contextmanager
def _open(store: str, path: str, ttl: float) -> Iterator[_Methods]:
    if store == "diskcache":
        import diskcache

        # It neither syncs nor evicts, as minilsm does not, and it maps the whole file.
        settings = {"eviction_policy": "none", "sqlite_synchronous": 0, "sqlite_mmap_size": 1 << 30}
        with diskcache.Cache(path, **settings) as cache:
            yield partial(cache.set, expire=ttl), cache.get
    else:
        with minilsm.DB.open(path, shared="shared" in store) as db:
            sessions = db.namespace("s/", key_type=str, ttl=None if "no ttl" in store else ttl)
            yield sessions.put, sessions.get


def _disk_usage(path: str) -> int:
    total = 0
    for entry in os.scandir(path):
        with suppress(FileNotFoundError):
            total += entry.stat().st_size
    return total


def _measure(store: str, count: int, live: int, turns: Turns) -> Result:
    clock, rng = [time.time()], random.Random(0)
    time.time = partial(clock.__getitem__, 0)
    keys: deque[str] = deque(maxlen=live)
    putting = getting = 0.0
    peak, rounds = 0, count // _PUTS_PER_TURN
    with tempfile.TemporaryDirectory() as path:
        ttl = ((count if "keeping all" in store else live) + 2) * _SECONDS_PER_PUT
        with _open(store, path, ttl) as (put, get):
            for _ in range(rounds):
                pairs = []
                for _ in range(_PUTS_PER_TURN):
                    key = rng.randbytes(16).hex()
                    keys.append(keys[0] if "overwriting" in store and len(keys) == live else key)
                    pairs.append((keys[-1], rng.randbytes(_SIZE)))
                wanted = rng.choices(list(keys), k=_GETS_PER_TURN)
                start = time.perf_counter()
                for key, value in pairs:
                    clock[0] += _SECONDS_PER_PUT
                    put(key, value)
                middle = time.perf_counter()
                values = [get(key) for key in wanted]
                putting, getting = putting + middle - start, getting + time.perf_counter() - middle
                if any(it is None or len(it) != _SIZE for it in values):
                    raise SystemExit(f"{store} has lost a live session")
                peak = max(peak, _disk_usage(path))
                turns.pause()
        put_time, get_time = putting / _PUTS_PER_TURN / rounds, getting / _GETS_PER_TURN / rounds
        return Result(put_time, get_time, peak, _disk_usage(path))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=2_000_000, help="how many are written")
    parser.add_argument("--live", type=int, default=50_000, help="how many are live at a time")
    parser.add_argument("--stores", nargs="+", choices=_STORES, default=_STORES, metavar="NAME")
    args = parser.parse_args()
    if args.sessions < _PUTS_PER_TURN or args.live < 1:
        parser.error(f"--sessions must be at least {_PUTS_PER_TURN}, and --live at least 1")
    results = take_turns(
        {it: partial(_measure, it, args.sessions, args.live) for it in args.stores}
    )
    rows = [["", "put, µs", "get, µs", "peak, MB", "closed, MB"]]
    for store, it in results.items():
        figures = it.put * 1e6, it.get * 1e6, it.peak / 1e6, it.closed / 1e6
        rows.append([store, *(f"{figure:.1f}" for figure in figures)])
    print("\n".join(table(rows)))


if __name__ == "__main__":
    main()
