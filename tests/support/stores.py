"""Small databases, and looking at them from outside."""

import os
import random
import subprocess
import sys
import time
from pathlib import Path

import pytest
from click.testing import CliRunner

import minilsm
from minilsm.cli.group import commands

REPOSITORY = Path(__file__).parents[2]

# Small enough that a few thousand writes reach level 3.
TINY = {"write_buffer_size": 2048, "max_file_size": 1024, "block_size": 128}


def key(number):
    return b"%06d" % number


def fill(db, count, size=40, seed=0):
    """Put `count` keys in random order, with values that half compress; return them."""
    rng = random.Random(seed)
    model = {key(i): rng.randbytes(size // 2) * 2 for i in rng.sample(range(count), count)}
    for item in model.items():
        db.put(*item)
    return model


def contents(path, **options):
    with minilsm.DB.open(path, read_only=True, **options) as db:
        return dict(db.items())


def files(path):
    return {it.name: it.read_bytes() for it in Path(path).iterdir() if it.is_file()}


def only(path, pattern):
    (match,) = Path(path).glob(pattern)
    return match


def disk_usage(path):
    total = 0
    for entry in os.scandir(path):
        try:
            total += entry.stat().st_size
        except FileNotFoundError:
            continue
    return total


def tables_by_level(db):
    return [level.files for level in db.stats().levels]


def open_files(path):
    """The files under `path` that this process has open."""
    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("listing open files needs /proc")
    links = [os.path.realpath(f"/proc/self/fd/{fd}") for fd in os.listdir("/proc/self/fd")]
    return [link for link in links if link.startswith(os.path.realpath(path) + os.sep)]


def flip(file, offset, mask=0xFF):
    data = bytearray(file.read_bytes())
    data[offset] ^= mask
    file.write_bytes(data)


def eventually(condition):
    """Wait for another thread. The limit only turns a hang into a failure."""
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def child_environment():
    """Makes a child process load the same build as this one."""
    return {
        **os.environ,
        "PYTHONPATH": str(Path(minilsm.__file__).parents[1]),
        "PYTHONSAFEPATH": "",
    }


def python(*args, cwd=None, **options):
    command = [sys.executable, *map(str, args)]
    options = {"capture_output": True, "timeout": 300, "env": child_environment(), **options}
    return subprocess.run(command, cwd=cwd or REPOSITORY / "tests", **options)


def run_script(source, *args):
    result = python("-c", source, *args, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


def cli(*args, stdin=None):
    """Run the command in this process."""
    return CliRunner().invoke(commands, list(map(str, args)), stdin, catch_exceptions=False)
