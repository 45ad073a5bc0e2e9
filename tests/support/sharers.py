"""Opening a database shared, in this process and in others."""

import subprocess
import sys
from contextlib import contextmanager

from minilsm import DB

from support.stores import REPOSITORY, TINY, child_environment

PRELUDE = f"""
import os, random, sys, time, minilsm
from support import engine
random.seed(0)
path = sys.argv[1]
def share(**options): return minilsm.DB.open(path, shared=True, **{{**{TINY}, **options}})
def pause(): print("paused", flush=True); sys.stdin.readline()
def stop_helpers():  # before a SIGSTOP, which could catch a helper thread inside the write lock
    engine.do_without_threads()
"""


def share(path, **options):
    return DB.open(path, shared=True, **{**TINY, **options})


@contextmanager
def paused(path, script):
    """Run a script until it calls pause(). Yield its process, which is killed at the end."""
    command = [sys.executable, "-c", PRELUDE + script, str(path)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    options = {"env": child_environment(), "cwd": REPOSITORY / "tests", **pipes}
    with subprocess.Popen(command, **options) as process:
        try:
            assert process.stdout.readline() == "paused\n"
            yield process
        finally:
            process.kill()


def unused_tables(path, db):
    listed = {table.number for level in db.stats().levels for table in level.tables}
    return {int(it.stem) for it in path.glob("*.ldb")} - listed
