"""Measure how long steady writes to a shared database keep an asyncio event loop from running.

Each process runs a loop in which one task writes, and another notes how late its timer fires.
"""

from __future__ import annotations

import argparse
import asyncio
import multiprocessing
import os
import tempfile
import time

import minilsm

_TICK = 0.001


async def _write(db: minilsm.DB, in_thread: bool, rate: int, seconds: float) -> None:
    start = time.perf_counter()
    for number in range(int(rate * seconds)):
        key, value = os.urandom(16), os.urandom(500) * 2
        if in_thread:
            await asyncio.to_thread(db.put, key, value)
        else:
            db.put(key, value)
        await asyncio.sleep(max(start + number / rate - time.perf_counter(), 0))


async def _pauses(db: minilsm.DB, in_thread: bool, rate: int, seconds: float) -> list[float]:
    writing, pauses = asyncio.create_task(_write(db, in_thread, rate, seconds)), []
    while not writing.done():
        before = time.perf_counter()
        await asyncio.sleep(_TICK)
        pauses.append(time.perf_counter() - before - _TICK)
    await writing
    return pauses


def _work(path: str, in_thread: bool, rate: int, seconds: float) -> list[float]:
    with minilsm.DB.open(path, shared=True) as db:
        return asyncio.run(_pauses(db, in_thread, rate, seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--rate", type=int, default=2000, help="puts of 1 KB a second, for each")
    parser.add_argument("--seconds", type=float, default=30)
    flags = parser.parse_args()
    for in_thread in (False, True):
        with tempfile.TemporaryDirectory() as path, multiprocessing.Pool(flags.processes) as pool:
            tasks = [(path, in_thread, flags.rate, flags.seconds)] * flags.processes
            pauses = sorted(1000 * it for found in pool.starmap(_work, tasks, 1) for it in found)
        print(
            f"{'in a thread' if in_thread else 'on the loop'}: longest pause {pauses[-1]:.0f} ms, "
            f"99th percentile {pauses[len(pauses) * 99 // 100]:.1f} ms"
        )


if __name__ == "__main__":
    main()
